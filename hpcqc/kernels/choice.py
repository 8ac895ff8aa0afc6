"""Which kernel sweeps a problem's states."""

from typing import Literal

from hpcqc.kernels.split.sweeper import SplitSweeper
from hpcqc.kernels.verlet.impulses import SampledSweeper
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray

Kernel = Literal["split", "tridiagonal", "sparse"]


def kernel_of(problem: Problem) -> Kernel:
    if problem.scheme == "split":
        return "split"
    return "tridiagonal" if problem.system.is_ladder else "sparse"


def make_sweeper(problem: Problem, initial: ComplexArray, steps: slice = slice(None)) -> Sweeper | SplitSweeper:
    """A sweeper of these states (N, columns), through a window of the steps."""
    if problem.scheme == "split":
        return SplitSweeper(problem, initial, steps=steps)
    return Sweeper(problem, initial, steps=steps)


def make_sampled_sweeper(problem: Problem, initial: ComplexArray, nodes: range) -> SampledSweeper | SplitSweeper:
    """A sweeper that also samples the states at these steps, for the running costs."""
    if problem.scheme == "split":
        return SplitSweeper(problem, initial, nodes)
    return SampledSweeper(problem, initial, nodes)
