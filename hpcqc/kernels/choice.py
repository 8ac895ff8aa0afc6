"""Which kernel sweeps a problem's states."""

from typing import Literal

from hpcqc.kernels.split.sweeper import SplitSweeper
from hpcqc.kernels.verlet.impulses import SampledSweeper
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import ComplexArray

Kernel = Literal["split", "tridiagonal", "sparse"]


def kernel_of(problem: Problem) -> Kernel:
    return "split" if problem.scheme == "split" else "tridiagonal" if problem.system.is_ladder else "sparse"


def make_sweeper(problem: Problem, initial: ComplexArray, steps: slice = slice(None)) -> Sweeper | SplitSweeper:
    return (SplitSweeper if kernel_of(problem) == "split" else Sweeper)(problem, initial, steps=steps)


def make_sampled_sweeper(problem: Problem, initial: ComplexArray, nodes: range) -> SampledSweeper | SplitSweeper:
    return (SplitSweeper if kernel_of(problem) == "split" else SampledSweeper)(problem, initial, nodes)
