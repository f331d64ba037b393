"""What `tvw topology` says of a graph."""

import re

from tests.cli.runs import tvw


def described(*words):
    result = tvw("topology", *words)
    assert result.status == 0, result.err
    return dict(re.split(r"\s{2,}", line) for line in result.out.splitlines())
