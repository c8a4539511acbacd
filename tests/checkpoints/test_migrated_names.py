"""Each number of an old run is loaded under the name that means the same today.

Many numbers of a short run are equal, which would hide a swap. So each gets a value of its own.
"""

import copy
import json

import pytest

from ..models import MODES, new_model
from .old_files import EACH_FILE, assert_same_run, load


def with_distinct_numbers(record, offset=0):
    tagged = {}
    for index, (name, value) in enumerate(record.items(), 1):
        tag = 100 * offset + index
        if isinstance(value, dict):
            tagged[name] = with_distinct_numbers(value, tag)
        elif type(value) in (int, float) and name != "probes_left":  # That one picks the method.
            tagged[name] = type(value)(tag + 1)
        else:
            tagged[name] = value
    return tagged


def tag_the_run(run, version):
    if version == 1:
        run.update(with_distinct_numbers(run))
    elif version == 2:
        method, record = json.loads(run["gram"])
        run["gram"] = json.dumps([method, with_distinct_numbers(record)])
    else:
        run["numbers"] = json.dumps(with_distinct_numbers(json.loads(run["numbers"])))


@pytest.mark.parametrize(("mode", "version"), EACH_FILE)
def test_each_number_of_a_run_keeps_its_meaning(mode, version):
    saved = load(version)[mode]["optimizer"]
    tag_the_run(saved["param_groups"][0]["run"], version)
    optimizer = MODES[mode](new_model())
    optimizer.load_state_dict(copy.deepcopy(saved))
    assert_same_run(optimizer.state_dict(), saved)
