"""A pulse as the software of each maker of generators loads it."""

from hpcqc.errors import InputError
from hpcqc.output.makers.maker import Maker as Maker
from hpcqc.output.makers.openpulse import OpenPulse
from hpcqc.output.makers.qblox import Qblox
from hpcqc.output.makers.qua import Qua
from hpcqc.output.makers.zurich import Hdawg, Shf

MAKERS: dict[str, Maker] = {maker.form: maker for maker in (Qua(), Shf(), Qblox(), OpenPulse())}


def maker_for(form: str, sideband: str | None) -> Maker | None:
    """None for a format that is no maker's."""
    if form == Hdawg.form:
        return Hdawg(sideband)
    if sideband is not None:
        raise InputError(
            f"--sideband: is only for --format {Hdawg.form}. Leave it out, and state a mixer of the other sign in the "
            "job, as instrument.iq_gain = -1."
        )
    return MAKERS.get(form)
