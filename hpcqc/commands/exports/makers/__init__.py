"""A pulse as the software of each maker of generators loads it."""

from hpcqc.commands.exports.makers.maker import Maker as Maker
from hpcqc.commands.exports.makers.openpulse import OpenPulse
from hpcqc.commands.exports.makers.qblox import Qblox
from hpcqc.commands.exports.makers.qua import Qua
from hpcqc.commands.exports.makers.zurich import Hdawg, Shf
from hpcqc.runtime.errors import InputError

MAKERS: dict[str, Maker] = {maker.form: maker for maker in (Qua(), Shf(), Qblox(), OpenPulse())}


def maker_for(form: str, sideband: str | None) -> Maker | None:
    """Return the maker whose format this is, or None for one of our own formats or Quandary's."""
    if form == Hdawg.form:
        return Hdawg(sideband)
    if sideband is not None:
        raise InputError(
            f"--sideband: is only for --format {Hdawg.form}. Leave it out, and state a mixer of the other sign in the "
            "job, as instrument.iq_gain = -1."
        )
    return MAKERS.get(form)
