"""A note keeps its kind wherever it goes, and is a string to those who read it as one."""

import copy
import json
import pickle

import networkx as nx
import numpy as np
import pytest
from helpers import experiment

import gatekit as gk
from gatekit.common.notes import of_kind, remark, reworded, warning, warnings_in


@pytest.mark.parametrize("carried", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_note_is_a_string_that_keeps_its_kind(carried):
    note = carried(warning("balance", "The arms differ."))
    assert json.dumps(note) == '"Warning: The arms differ."'
    assert (note.kind, note.is_warning, note.text) == ("balance", True, "The arms differ.")


def test_kind_and_severity_do_not_depend_on_the_words():
    notes = [remark("count", "Warning: is a user's column."), reworded(warning("a", "x"), "y"), "z"]
    assert warnings_in(notes) == of_kind(notes, "a") == ["Warning: y"]


def test_a_warning_stays_one_when_its_layer_or_its_model_is_named():
    exp = experiment(
        {"none": nx.empty_graph(40), "ring": nx.cycle_graph(40)}, np.arange(40) // 3 % 2
    )
    (note,) = warnings_in(exp.notes)
    assert (note.kind, note.endswith("(Layer 'none'.)")) == ("network", True)
    table = gk.specifications(exp.replace(outcome=np.ones(40)), [["frac1"]], layers="ring")
    assert of_kind(warnings_in(table.notes), "no noise")[0].endswith("(frac1, on 'ring'.)")
