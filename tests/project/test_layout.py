import ast
import pathlib
import re

import jaxmatfun

# Each imports only from those before it, and from itself.
CORE = "private backend settings checks dense loops rare jaxprs block_rows binding tracing taylor"
ALGORITHMS = "linalg scalar general hermitian singular subspaces equations riccati products actions"
LAYERS = [f"_core.{name}" for name in CORE.split()] + [f"_algorithms.{name}" for name in ALGORITHMS.split()]
LAYERS += ["_functions", "formulas", "quantum", "_self_check"]
ROOT = pathlib.Path(jaxmatfun.__file__).parent
SOURCES = {path: path.read_text("utf-8") for path in ROOT.glob("*/**/*.py")}


def names_in(text):
    """Of the variables, attributes and imports in the code."""
    return {getattr(node, field, None) for node in ast.walk(ast.parse(text)) for field in ("id", "attr", "name")} - {
        None
    }


def layer_of(module):
    return next(i for i, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))


def test_imports_point_down_the_layers():
    for path, text in SOURCES.items():
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmatfun"):
                imported = (f"{node.module}.{alias.name}".removeprefix("jaxmatfun.") for alias in node.names)
                assert max(map(layer_of, imported)) <= layer_of(own), (path, node.module)


def files_with(pattern):
    return {path.name for path, text in SOURCES.items() if re.search(pattern, text)}


def test_one_module_writes_loops_and_one_looks_inside_jaxprs():
    assert files_with(r"\blax\.(while_loop|fori_loop|scan|map)\(") == {"loops.py"}
    assert files_with("jaxprs_in_params") == {"jaxprs.py"}


def test_undocumented_names_of_jax_are_in_one_module():
    modules = r"\bjax\.(_[a-z]|core\b|interpreters|extend\.mlir|config\.(_|values))"
    attributes = r"\.(_trace|ctx\.\w+|module_context|avals_(in|out)|get_bind_params|to_tangent_aval|spmd_name|client)\b"
    assert files_with(f"{modules}|{attributes}|jvp_jaxpr_fun|manual_axis_type|branches_platforms") == {"private.py"}


def test_only_the_binding_gives_primitives_their_rules():
    rules = {"primitive_jvps", "primitive_transposes", "deflinear2", "register_lowering"}
    assert {path.parent.name for path, text in SOURCES.items() if rules & names_in(text)} == {"binding", "_core"}


def test_one_module_knows_jaxlib_s_version_and_no_algorithm_asks_which_back_end_it_has():
    assert {path.name for path, text in SOURCES.items() if "jaxlib" in names_in(text)} == {"choice.py", "command.py"}
    readers = {path.parent.name for path, text in SOURCES.items() if {"on_cpu", "is_native"} & names_in(text)}
    assert readers == {"backend", "binding"}


def test_no_derivative_rests_on_a_rule_that_jax_can_drop():
    """`known_derivative.py` says why. `custom_rules.py` rebuilds a user's own rules, which run inside a primitive."""
    unsafe = {"custom_jvp", "custom_vjp", "custom_gradient", "custom_root"}
    assert {path.name for path, text in SOURCES.items() if unsafe & names_in(text)} == {"custom_rules.py"}


def test_batching_rules_are_registered_in_one_place_and_not_in_the_table_that_jax_will_delete():
    tables = {(path.name, name) for path, text in SOURCES.items() for name in names_in(text) if "_batchers" in name}
    assert tables == {(file, "fancy_primitive_batchers") for file in ("private.py", "mapping.py")}


def test_every_named_number_has_a_reason():
    """A comment stands on its line, or above it or the numbers that it goes with."""
    for path, text in SOURCES.items():
        for block in re.findall(r"(?:^(?:#|_?[A-Z][A-Z_, ]+ = [-\d{]).*\n)+", text, re.MULTILINE):
            first = block.splitlines()[0]
            assert "#" in first or not re.search(r"= (-?\d|{(64|32):)", first), (path, first)
