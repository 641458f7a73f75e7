import functools
import importlib
import linecache
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sweep
from sweep.user_code.function import UserFunction, plain_options
from sweep.user_code.origins import where

MAIN = '''
import dataclasses, enum, functools, threading
from pathlib import Path
import numpy as np
import helper
from parts.deep import third

SCALE = 2.0
TABLE = np.array([1.0, 2.0])
WORDS = {"a", "bb", "ccc"}
HERE = Path(__file__).parent / "data.npy"
UNUSED = 77

class Mode(enum.Enum):
    FAST = 21

@dataclasses.dataclass
class Settings:
    shift: float = 0.25
    sizes: list = dataclasses.field(default_factory=lambda: [31])

    @functools.cached_property
    def total(self):
        return self.shift + self.sizes[0] + 41

@functools.cache
def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)

def adder(amount):
    return lambda x: x + amount

add = adder(11)
power = functools.partial(pow, exp=3)

def unrelated():
    return 55

def estimate(x, offset=0.5, *, gain=1.5):
    """Adds things up."""
    from late import fourth
    # a comment
    if x < 0:
        return helper.fail()
    total = SCALE * x + TABLE.sum() + offset * gain + len(WORDS) + len(HERE.name)
    total += Settings().total + Mode.FAST.value + factorial(4) + add(1) + power(2)
    return total + helper.second() + third() + fourth()
'''
FILES = {
    "mine.py": MAIN,
    "helper.py": "import threading\nLOCK = threading.Lock()\nSIZE = 12\n"
    "def second(): return SIZE\ndef spare(): return 66\ndef fail(): return 1 / 0\n",
    "parts/__init__.py": "",
    "parts/deep.py": "def third(): return 13\n",
    "late.py": "def fourth(): return 14\n",
}
VALUE = 2 + 3 + 0.75 + 3 + 8 + 72.25 + 21 + 24 + 12 + 8 + 12 + 13 + 14


def load(folder="a", old="", new=""):
    """Every file has the same time, so that a .pyc would pass for current."""
    assert any(old in text for text in FILES.values())
    for name, text in FILES.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.replace(old, new))
        os.utime(path, (1e9, 1e9))
    return UserFunction("mine:estimate", Path(folder))


@pytest.fixture(autouse=True)
def forget_modules():
    yield
    for name in ("mine", "helper", "late", "parts", "parts.deep"):
        sys.modules.pop(name, None)


def elsewhere(code, data=b"", **environment):
    Path("empty").mkdir(exist_ok=True)
    root = str(Path(sweep.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=data,
        capture_output=True,
        cwd="empty",
        env=os.environ | {"PYTHONPATH": root} | environment,
    )
    assert not done.returncode, done.stderr.decode()
    return done.stdout.decode().splitlines()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCALE * x", "SCALE + x"),
        ("SCALE = 2.0", "SCALE = 3.0"),
        ("[1.0, 2.0]", "[1.0, 4.0]"),
        ('"a", ', '"a", "z", '),
        ("data.npy", "others.npy"),
        ("FAST = 21", "FAST = 22"),
        ("0.25", "0.35"),
        ("[31]", "[32]"),
        ("+ 41", "+ 42"),
        ("n * factorial", "n + factorial"),
        ("adder(11)", "adder(12)"),
        ("exp=3", "exp=4"),
        ("offset=0.5", "offset=0.6"),
        ("gain=1.5", "gain=1.6"),
        ("SIZE = 12", "SIZE = 13"),
        ("return 13", "return 23"),
        ("return 14", "return 24"),
    ],
)
def test_an_edit_that_changes_the_result_changes_the_digest(old, new):
    before = load()
    assert before(1) == VALUE
    after = load("a", old, new)
    assert after(1) != VALUE
    assert after.digest != before.digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("a comment", "another\n\n    # and more"),
        ("Adds things up.", "Sums."),
        ("def estimate(x,", "\n\ndef estimate(x: float,"),
        ("UNUSED = 77", "UNUSED = 78"),
        ("return 55", "return 56"),
        ("return 66", "return 67"),
        ("SCALE * x", "(SCALE\n    *x)"),
    ],
)
def test_comments_layout_and_unrelated_code_leave_the_digest(old, new):
    assert load("b", old, new).digest == load().digest


def test_the_digest_is_the_same_in_other_processes_and_has_not_changed():
    """Cubes record it, so a change of its value would make them all refuse to grow."""
    digest = load().digest
    code = (
        "import pathlib; from sweep.user_code.function import UserFunction as U;"
        "print(U('mine:estimate', pathlib.Path('../a')).digest)"
    )
    assert elsewhere(code, PYTHONHASHSEED="1") == elsewhere(code, PYTHONHASHSEED="2") == [digest]
    assert digest == "243e5816d877d677"


@pytest.mark.parametrize("by_name", [True, False])
def test_a_function_runs_and_names_its_line_where_its_files_are_missing(by_name, monkeypatch):
    function = load()
    if not by_name:
        monkeypatch.syspath_prepend("a")
        imported = importlib.import_module("mine").estimate
        imported(1)  # fills a cache
        assert UserFunction(imported).digest == function.digest
        function = UserFunction(imported)
    data = pickle.dumps(function)
    Path("a").rename("gone")
    code = (
        "import pickle, sys; from sweep.user_code.origins import where\n"
        "f = pickle.load(sys.stdin.buffer); print(f(1))\n"
        "try: f(-1)\n"
        "except Exception as error: print(where(error))"
    )
    assert elsewhere(code, data) == [str(VALUE), "helper.py, line 6"]


def test_a_helper_modules_functions_see_what_is_assigned_to_it():
    Path("helper.py").write_text("SIZE = 1\ndef size(): return SIZE\n")
    Path("mine.py").write_text("import helper\ndef f(): helper.SIZE = 5; return helper.size()\n")
    assert UserFunction("mine:f").copy()() == 5


def test_a_package_that_a_worker_lacks_is_named_by_the_call():
    import networkx

    data = pickle.dumps(UserFunction(lambda: networkx.Graph()))
    code = (
        "import pickle, sys; sys.modules['networkx'] = None\n"
        "f = pickle.load(sys.stdin.buffer)\n"
        "try: f()\n"
        "except ValueError as error: print(error)"
    )
    assert "lambda needs the package networkx" in elsewhere(code, data)[0]


def test_a_file_that_was_edited_after_its_import_does_not_pass_for_the_loaded_code(monkeypatch):
    digest = load().digest
    monkeypatch.syspath_prepend("a")
    imported = importlib.import_module("mine").estimate
    load("a", "SCALE = 2.0", "\n\nSCALE = 2.0")
    assert UserFunction(imported).digest == digest
    edited = load("a", "SCALE * x", "SCALE + x")
    assert UserFunction(imported).digest != edited.digest


def run_cell(text, namespace, number):
    name = f"/nowhere/ipykernel_1/{number}.py"
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    exec(compile(text, name, "exec"), namespace)


def test_a_copy_leaves_a_notebooks_caches_and_classes_alone():
    notebook = {"__name__": "__main__"}
    cell = (
        "cache, SIZE = {}, 2\n"
        "class Model:\n"
        "    def size(self): return SIZE\n"
        "def estimate(x):\n"
        "    return cache.setdefault(x, Model().size() / x)\n"
    )
    run_cell(cell, notebook, 1)
    first = UserFunction(notebook["estimate"])
    assert first.copy()(1) == 2
    assert UserFunction(notebook["estimate"]).digest == first.digest
    with pytest.raises(ZeroDivisionError) as caught:
        first.copy()(0)
    assert where(caught.value) == "the notebook cell of estimate, line 5"
    run_cell("SIZE = 3", notebook, 2)
    assert notebook["Model"]().size() == 3
    assert UserFunction(notebook["estimate"]).digest != first.digest


def test_a_helper_that_numba_compiles_travels_and_counts():
    def function(number):
        Path("fast.py").write_text(
            f"import numba\n@numba.njit\ndef inner(x): return x + {number}\n"
            "def outer(x): return inner(x)\n"
        )
        return UserFunction("fast:outer")

    assert function(1).digest == function(1).digest != function(2).digest
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(1))"
    assert elsewhere(code, pickle.dumps(function(2))) == ["3"]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(*[st.recursive(st.none() | st.integers() | st.text() | st.booleans(), st.lists)] * 2)
def test_bound_values_have_equal_digests_only_if_they_are_equal(first, second):
    digests = [UserFunction(functools.partial(print, value)).digest for value in (first, second)]
    assert (digests[0] == digests[1]) == (repr(first) == repr(second))


def test_what_cannot_be_pickled_still_runs_here():
    lock = threading.Lock()
    function = UserFunction(lambda: lock.locked())
    assert function() is False
    with pytest.raises(sweep.InputError, match="cannot be sent to workers"):
        function.copy()


@pytest.mark.parametrize(
    ("text", "path", "message"),
    [
        ("", "absent:f", "put absent.py beside the workflow"),
        ("import absent", "mine:f", "mine.py, line 1: ModuleNotFoundError.*install absent"),
        ("x = 1\ndef f(:", "mine:f", "mine.py, line 2: SyntaxError"),
        ("raise SystemExit(3)", "mine:f", "line 1: SystemExit"),
        ("def estimate(): pass", "mine:estimat", "did you mean 'estimate'"),
        ("f = 3", "mine:f", "not a function"),
        ("", "mine.py:f", "write it as module:name"),
        ("", "mine", "write it as module:name"),
    ],
)
def test_a_function_that_cannot_be_loaded_says_why(text, path, message):
    Path("mine.py").write_text(text)
    with pytest.raises(sweep.InputError, match=message):
        UserFunction(path)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda samples, rank=1: 0, ["rnak"], "did you mean 'rank'"),
        (lambda samples: 0, ["rank"], "takes no options"),
        (lambda samples, rank: 0, [], "missing a required argument: 'rank'"),
        (lambda samples, rng: 0, ["rng"], "is not an option"),
        (lambda: 0, [], r"must take \(samples\) first"),
    ],
)
def test_options_are_checked_against_the_signature(function, options, message):
    with pytest.raises(sweep.InputError, match=message):
        UserFunction(function).check_options(options, ["samples"], ["rng"])


def test_options_become_plain_json():
    options = plain_options({"b": np.arange(2), "a": (np.float32(0.5), None)})
    assert repr(options) == "{'a': [0.5, None], 'b': [0, 1]}"
    for bad in ({"a": np.nan}, {"a": print}, [1], {1: 2}):
        with pytest.raises(sweep.InputError, match="option"):
            plain_options(bad)
