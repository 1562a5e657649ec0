"""Agreement among MPI ranks, and the spreading of one rank's error to all."""

import math
import pickle
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from .._support import host
from .._support.limits import sharing_memory
from .._support.native import default_threads
from .._support.team import Team

_T = TypeVar("_T")

OUT_OF_STEP = (
    "the ranks are doing different things; give them all the same arguments, and let the reaction "
    "make the same Convolution calls on each"
)


def load_mpi() -> Any:
    """The module `mpi4py.MPI`, whose import starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"running on several processes needs mpi4py and an MPI library ({error}); "
            "get them with: pip install mpi4py mpich"
        ) from None
    return MPI


@dataclass(frozen=True)
class _Failure:
    """An error on its way to the other ranks, which may be unable to rebuild it."""

    pickled: bytes
    text: str

    @classmethod
    def of(cls, error: BaseException) -> "_Failure":
        try:
            pickled = pickle.dumps(error)
        except Exception:
            pickled = b""
        return cls(pickled, f"{type(error).__name__}: {error}")

    def rebuild(self) -> BaseException:
        try:
            error: BaseException = pickle.loads(self.pickled)
        except Exception:
            return RuntimeError(self.text)
        return error


class _OtherRankFailed(BaseException):
    """Unwinds to `together`. It is no `Exception`, so that no handler on the way can stop it."""


class MpiTeam(Team):
    """The ranks of a communicator.

    Every exchange of data comes straight after a `share`. So a rank that fails need only share its
    error: whatever the others are doing, that is the next message that they wait for.
    """

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()
        self._communicating = False
        self._interrupted = False

    def share(self, value: _T) -> list[_T]:
        with self.exchange(value) as values:
            return values

    @contextmanager
    def exchange(self, value: _T) -> Iterator[list[_T]]:
        """`share`, followed by a block that sends data and must not fail on one rank alone."""
        if self._interrupted:
            raise KeyboardInterrupt
        self._communicating = True
        values: list[_T] = self.comm.allgather(value)
        for rank, found in enumerate(values):
            if isinstance(found, _Failure):
                raise _OtherRankFailed(rank, found)
        if len(set(map(type, values))) > 1:
            raise RuntimeError(OUT_OF_STEP)
        yield values
        self._communicating = False

    def _on_interrupt(self) -> None:
        # To leave in the middle of an exchange would keep the others waiting for ever.
        self._interrupted = True
        if not self._communicating:
            raise KeyboardInterrupt

    def rows(self, count: int, rank: int | None = None) -> range:
        """A rank's share of `count` rows. The first ranks take one more if they do not divide."""
        rank = self.rank if rank is None else rank
        each, extra = divmod(count, self.size)
        return range(rank * each + min(rank, extra), (rank + 1) * each + min(rank + 1, extra))

    def on_this_machine(self, value: _T) -> list[_T]:
        """`share`, keeping the values of the ranks on this machine."""
        machine = load_mpi().Get_processor_name()
        return [theirs for name, theirs in self.share((machine, value)) if name == machine]

    def sharers(self, limits: Iterable[host.Limit]) -> Counter[str | None]:
        """The number of ranks in each pool."""
        pools = {limit.pool for limit in limits if limit.pool is not None}
        return Counter(pool for theirs in self.on_this_machine(pools) for pool in theirs)

    def threads(self) -> int:
        """This rank's share of the cores that it may run on, and of each CPU quota."""
        cores, quotas = host.allowed_cores(), host.cpu_quotas()
        rivals = sum(bool(theirs & cores) for theirs in self.on_this_machine(cores))
        sharers = self.sharers(quotas)
        shares = [math.ceil(quota.amount) // sharers[quota.pool] for quota in quotas]
        return max(1, min(default_threads(), len(cores) // rivals, *shares))


@contextmanager
def together(comm: Any = None) -> Iterator[MpiTeam]:
    """A team on `comm`. An error on any rank inside the block is raised on all of them."""
    mpi = load_mpi()
    if comm is None:
        comm = mpi.COMM_WORLD
    if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py communicator, as MPI.COMM_WORLD is, got {comm!r}")
    # A copy keeps these messages apart from the user's.
    team = MpiTeam(comm.Dup())
    with host.on_interrupt(team._on_interrupt):
        try:
            with sharing_memory(team.sharers(host.memory_limits())):
                yield team
            team.share(None)
        except _OtherRankFailed as news:
            rank, failure = news.args
            error = failure.rebuild()
            if not isinstance(error, KeyboardInterrupt):
                error.add_note(f"raised on rank {rank}")
            raise error from None
        except BaseException as error:
            team._communicating = True
            team.comm.allgather(_Failure.of(error))
            raise
        finally:
            team.comm.Free()
    if team._interrupted:
        raise KeyboardInterrupt
