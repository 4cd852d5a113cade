"""Data-flow analysis of a traced program: what is known of each value before anything runs."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

from lsos_jax._core.programs import inner_programs

Facts = frozenset[Hashable]
NOTHING: Facts = frozenset()
_CALLS = "jit", "closed_call", "checkpoint", "remat", "remat2"


class Step(NamedTuple):
    equation: Any
    facts: list[Facts]
    """Those of its operands."""
    inner: list["Flow"]
    """Its branches, its body, or its test and body. Empty unless the analysis looks inside."""
    jaxpr: Any
    """The program that it is part of."""

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def walk(self) -> Iterator["Step"]:
        """The steps without inner programs that this one consists of."""
        if not self.inner:
            yield self
        for flow in self.inner:
            yield from flow.walk()


class Flow(NamedTuple):
    program: Any
    """A jaxpr, closed or not."""
    steps: list[Step]
    results: list[Facts]

    def walk(self) -> Iterator[Step]:
        for step in self.steps:
            yield from step.walk()


class Analysis:
    """By default a result has the facts of all operands, and of the tests that led to it."""

    calls: tuple[str, ...] = _CALLS
    """The primitives that just run their inner program."""
    loops: tuple[str, ...] = ("scan", "while")
    """Those that the analysis looks inside."""

    def of_constant(self, value: Any) -> Facts:
        return NOTHING

    def of_result(self, step: Step) -> Facts:
        return NOTHING.union(*step.facts)

    def follow(self, program: Any, inputs: Sequence[Facts]) -> Flow:
        jaxpr, constants = opened(program)
        given = *map(self.of_constant, constants), *inputs
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

        def read(atoms: Any) -> list[Facts]:
            return [self.of_constant(a.val) if isinstance(a, Literal) else known[a] for a in atoms]

        steps = []
        for eqn in jaxpr.eqns:
            inner, results = self._through(step := Step(eqn, read(eqn.invars), [], jaxpr))
            steps.append(step._replace(inner=inner))
            known.update(zip(eqn.outvars, results, strict=True))
        return Flow(program, steps, read(jaxpr.outvars))

    def _through(self, step: Step) -> tuple[list[Flow], list[Facts]]:
        """The flows of the step's inner programs, and the facts of its results."""
        eqn, facts, options = step.equation, step.facts, step.equation.params
        if step.name in self.calls:
            flow = self.follow(options.get("jaxpr") or options["call_jaxpr"], facts)
            return [flow], flow.results
        if step.name == "cond" and not options.get("branches_platforms"):
            flows = [self.follow(branch, facts[1:]) for branch in options["branches"]]
            results = zip(*(flow.results for flow in flows), strict=True)
            return flows, [facts[0].union(*each) for each in results]
        if step.name not in self.loops:
            return [], [self.of_result(step)] * len(eqn.outvars)
        first, carry, last = loop_operands(eqn, facts)
        while True:
            if step.name == "scan":
                tests, body = [], self.follow(options["jaxpr"], [*first, *carry, *last])
            else:
                tests = [self.follow(options["cond_jaxpr"], [*last, *carry])]
                body = self.follow(options["body_jaxpr"], [*first, *carry])
            decided = NOTHING.union(*(test.results[0] for test in tests))
            grown = [old | new | decided for old, new in zip(carry, body.results, strict=False)]
            if grown == carry:
                return [*tests, body], [*carry, *body.results[len(carry) :]]
            carry = grown


def loop_operands(eqn: Any, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The body's constants, the carry, and what a scan slices or a `while_loop`'s test reads."""
    if eqn.primitive.name == "while":
        tested, read = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        return operands[tested : tested + read], operands[tested + read :], operands[:tested]

    def unsliced(outer: Any, inner: Any) -> int:
        return sum(shape_of(a) == shape_of(b) for a, b in zip(outer, inner, strict=True))

    (body,) = inner_programs(eqn)
    stop = unsliced(eqn.invars, body.invars)
    start = stop - unsliced(eqn.outvars, body.outvars)
    return operands[:start], operands[start:stop], operands[stop:]


def opened(program: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and the values of its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())
