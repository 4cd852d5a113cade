"""`jit` for pytrees that also hold functions and sizes, with a bound on the programs it keeps."""

import contextlib
import dataclasses
import functools
import os
import warnings
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lsos_jax._core.closures import Program
from lsos_jax._core.identity import Identity, identity
from lsos_jax._core.numerics import products_at
from lsos_jax._core.primitives import is_staged
from lsos_jax._core.rules import remember_rules
from lsos_jax._core.trees import is_array, is_traced, split_arrays
from lsos_jax._core.varying import Axes, on_each_device, varying_axes

T = TypeVar("T")
_Join = Callable[[list[Any]], Any]
_Jit = Callable[..., Callable[..., Any]]
_CONFIG: Any = jax.config
KEPT = 16
"""The most recently used programs that are kept of each function. A run's program takes some 30 MB
and 700 memory mappings, of which Linux allows a process 65,530."""
_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
"""These halve the time to compile. A small run takes some milliseconds longer for them."""


def jit_arrays(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` that traces the array leaves of its arguments and holds the others constant."""

    def jitted(jit: _Jit) -> Callable[..., T]:
        def traced(rest: _Rest, arrays: list[Any]) -> T:
            return as_compiled(function, *rest.joined(arrays))

        traced.__name__ = function.__name__
        return jit(traced, static_argnums=0)

    find = _kept(jitted)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        compiled, (join, arrays) = find(args)
        return compiled(_Rest.of(join), arrays)

    return call


class Stages:
    """Compiled calls `call(stage, *shared, args)`, whose `shared` arguments are looked at once."""

    def __init__(
        self, call: Callable[..., Any], is_small: Callable[[], bool], *shared: Any
    ) -> None:
        (self._jit, self._compiled), (self._join, arrays) = _find_stages((call, shared))
        self._inputs = _Rest.of(self._join), arrays
        self._is_small = functools.cache(is_small)

    def run(self, stage: Callable[..., T], *args: Any) -> T:
        return self._jitted(stage, ())(*self._inputs, *args)

    def consume(self, stage: Callable[..., T], *args: Any) -> T:
        """The same, but the result may take the memory of the first argument."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some donated buffers were not usable")
            return self._jitted(stage, (2,))(*self._inputs, *args)

    def _jitted(self, stage: Callable[..., T], donated: tuple[int, ...]) -> Callable[..., T]:
        def traced(rest: _Rest, arrays: list[Any], *args: Any) -> T:
            call, shared = rest.joined(arrays)
            return as_compiled(call, stage, *shared, args)

        if stage not in self._compiled:
            traced.__name__, options = (
                stage.__name__,
                _hasty_options() if self._is_small() else None,
            )
            self._compiled[stage] = self._jit(
                traced, static_argnums=0, donate_argnums=donated, compiler_options=options
            )
        return self._compiled[stage]


@functools.cache
def _hasty_options() -> dict[str, Any]:
    """Those of `_HASTY` that this XLA knows, and that the user has not set."""
    options, flags = {}, os.environ.get("XLA_FLAGS", "")
    for name, value in _HASTY.items():
        if jax.default_backend() == "cpu" and name not in flags:
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                jax.jit(lambda: None).lower().compile({name: value})
                options[name] = value
    return options


@dataclasses.dataclass(frozen=True)
class _Rest:
    """The arguments without their arrays. All instances are equal, so `jit` keeps its program.

    But whenever it does trace again, as in another context, it runs the present call's functions.
    """

    join: _Join = dataclasses.field(compare=False)

    @classmethod
    def of(cls, join: _Join) -> "_Rest":
        """The caller keeps `join` alive. JAX's caches would keep it for ever."""
        return cls(weakref.proxy(join))

    def joined(self, arrays: list[Any]) -> Any:
        """Under `disable_jit`, NumPy's arrays arrive as they are."""
        return self.join([a if isinstance(a, jax.Array) else jnp.asarray(a) for a in arrays])


@dataclasses.dataclass(frozen=True)
class _Signature:
    key: Hashable
    constants: list[Any] = dataclasses.field(compare=False)
    """Keeping them alive makes their ids stay theirs."""


def _kept(make: Callable[[_Jit], T]) -> Callable[[Any], tuple[T, tuple[_Join, list[Any]]]]:
    """A function from arguments to what `make` gave for their signature, and to their two parts."""

    # JAX frees what it has compiled for a function along with that function.
    @functools.lru_cache(KEPT)
    def kept(signature: _Signature) -> T:
        for constant in signature.constants:
            if isinstance(constant, Program):
                with products_at("highest"):
                    remember_rules(constant.jaxpr)
        is_complete = all(c.is_complete for c in signature.constants if isinstance(c, Identity))
        return make(jax.jit if is_complete else _jit_by_whole_trace)

    def find(args: Any) -> tuple[T, tuple[_Join, list[Any]]]:
        (leaves, structure), (arrays, join) = jax.tree.flatten(args), split_arrays(args)
        constants = [leaf for leaf in leaves if not is_array(leaf)]
        if not all(_may_be_shared(c, arrays) for c in constants if isinstance(c, Identity)):
            return make(jax.jit), (join, arrays)
        generator = _CONFIG.jax_default_prng_impl  # `jit` does not trace again for another
        signature = _Signature((structure, generator, *map(_describe, leaves)), constants)
        return kept(signature), (join, arrays)

    return find


def _may_be_shared(program: Identity, arrays: list[Any]) -> bool:
    """A transformation gets a kept trace, whose backward rules are those of an earlier call.

    Inside `jit`, a kept trace saves no compiling, and less time than it takes to remember rules.
    """
    may_run_rule = "custom_vjp_call" in program.rules and is_traced(arrays)
    return not (program.tracers or may_run_rule or (program.rules and is_staged()))


def _jit_by_whole_trace(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit` for a function with rules that cannot be compared, such as a `custom_vmap`'s.

    Its trace has applied them all. If an earlier function had the same trace, that one is run.
    """
    jitted = jax.jit(function, **options)

    @functools.cache
    def earliest(program: Any, outputs: Any) -> Callable[..., T]:
        return _first_with(_Signature((identity(program, with_rules=False), outputs), [jitted]))

    def call(*args: Any) -> T:
        if is_staged() or is_traced(args) or _CONFIG.jax_disable_jit:
            return jitted(*args)
        traced = jitted.trace(*args)
        return earliest(traced.jaxpr, jax.tree.structure(traced.out_info))(*args)

    return call


_first_with = functools.lru_cache(KEPT)(lambda signature: signature.constants[0])
_find_stages: Any = _kept(lambda jit: (jit, {}))


def as_compiled(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, under the rules for types that the library is written for.

    The user's strict promotion of dtypes applies to their own functions, which are traced before.
    Products get full precision: a GPU would round float32 to ten bits, on which a search stalls.
    """
    axes = varying_axes(args)
    _require_independent(args, axes)
    with jax.numpy_dtype_promotion("standard"), products_at("highest"):
        return on_each_device(function, axes, *args)


def _describe(leaf: Any) -> Any:
    if is_array(leaf):
        return np.shape(leaf), leaf.dtype
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return type(leaf), leaf


def _require_independent(args: Any, axes: Axes) -> None:
    programs = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, Program))
    if any(getattr(e, "name", None) in axes for each in programs for e in each.jaxpr.effects):
        raise ValueError(
            "Inside shard_map each device makes a run of its own, so the loss cannot use the "
            "mesh's axes, as psum does. For one run on all devices' rows, use lsos.shard_rows."
        )
