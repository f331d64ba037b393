"""The base classes as a type checker sees them.

`pytorch_lightning` and `lightning.pytorch` are separate class trees, and each rejects the other's
classes. So the code here is written as mixins, which get their real bases in two thin modules.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningModule
    from pytorch_lightning.strategies import DDPStrategy
else:
    Callback = DDPStrategy = LightningModule = object

__all__ = ["Callback", "DDPStrategy", "LightningModule"]
