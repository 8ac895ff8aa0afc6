"""The keys of [pulse], [instrument] and [[line]]."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hpcqc.job.schema.values import (
    BELOW_GHZ,
    Amplitude,
    ColumnNames,
    Count,
    Each,
    Flux,
    Frequency,
    IQGain,
    ListEach,
    PositiveFrequency,
    SquareMatrix,
    Table,
    as_list,
    lower_case,
    plausible,
    plausible_amplitude,
)
from hpcqc.model.device.lines import LINE_KINDS
from hpcqc.runtime.units import MHZ

LIMIT_KEYS = ("max_amplitude", "max_amplitude_mhz", "max_modulus_mhz", "max_coefficient_mhz")
AMPLITUDE_KEYS = (*LIMIT_KEYS, "min_amplitude_mhz", "full_scale_mhz")  # which mean nothing to a flux line
SETTLING_KEYS = ("settling_amplitudes", "settling_ns", "settling_taps")
FLUX_WIRING_KEYS = (*SETTLING_KEYS, "volts_per_flux", "full_scale_volts", "offset_volts")

ShapeName = Annotated[Literal["splines", "samples", "constant"], lower_case]
SplineCount = Annotated[Count, Field(ge=3)]
BareAmplitude = Annotated[float, Field(ge=0, le=1e6)]  # in the unit of the Hamiltonian
SignedAmplitude = Annotated[float, plausible_amplitude]
FullScale = Annotated[float, Field(gt=0), plausible_amplitude]
Delay = Annotated[float, plausible("ns", 1e4, {"seconds": 1e9}, smallest=1e-6)]
IQPhase = Annotated[float, Field(ge=-45, le=45)]
Rate = Annotated[float, Field(gt=0), plausible("GHz", 1e3, BELOW_GHZ, smallest=1e-6)]
Granularity = Annotated[int, Field(ge=1, le=10**6)]
Bits = Annotated[int, Field(ge=2, le=32)]
TimeConstant = Annotated[float, Field(gt=0), plausible("ns", 1e9, {"seconds": 1e9}, smallest=0.1)]
Volts = Annotated[float, plausible("V", 100, {"mV": 1e-3}, smallest=1e-6)]


class PulseTable(Table):
    """The defaults of all lines. A list has a value for each line."""

    shape: ShapeName = "splines"
    max_amplitude_mhz: Each[Amplitude] | None = None
    max_amplitude: Each[BareAmplitude] | None = None
    max_modulus_mhz: Each[Amplitude] | None = None
    min_amplitude_mhz: Each[SignedAmplitude] | None = None
    max_coefficient_mhz: Each[Amplitude] | None = None
    splines: SplineCount | None = None
    carriers_ghz: ListEach[Frequency] | None = None
    zero_ends: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("max_amplitude", "max_amplitude_mhz")
        return self


class InstrumentTable(Table):
    """The waveform generator, and the way from it to the device. A list has a value for each line."""

    rate_ghz: Rate | None = None
    granularity: Granularity | None = None
    bits: Bits | None = None
    bandwidth_ghz: Each[PositiveFrequency] | None = None
    response: str | None = None
    columns: ColumnNames | None = None
    delay_ns: Each[Delay] | None = None
    iq_gain: Each[IQGain] | None = None
    iq_phase_deg: Each[IQPhase] | None = None
    crosstalk: SquareMatrix | None = None
    full_scale_mhz: Each[FullScale] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("bandwidth_ghz", "response")
        return self


def _settling_amplitude(value: float) -> float:
    if abs(value) > 1:
        raise ValueError(f"{value:g} looks like percent. Give a share of the step, such as {value / 100:g}")
    return value


def _line_kind(name: str) -> str:
    if name not in LINE_KINDS:
        raise ValueError(f'there is no line of the kind "{name}". Choose one of {", ".join(LINE_KINDS)}')
    return name


class LineTable(Table):
    """What a line acts on. Its other keys take the place of those of [pulse] and [instrument]."""

    kind: Annotated[str, lower_case, AfterValidator(_line_kind)] = "drive"
    on: Each[Count] | None = None
    weights: Each[Annotated[float, Field(ge=-1e3, le=1e3)]] | None = None

    shape: ShapeName | None = None
    max_amplitude_mhz: Amplitude | None = None
    max_amplitude: BareAmplitude | None = None
    max_modulus_mhz: Amplitude | None = None
    min_amplitude_mhz: SignedAmplitude | None = None
    max_coefficient_mhz: Amplitude | None = None
    min_flux: Annotated[Flux, Field(le=0)] | None = None
    max_flux: Annotated[Flux, Field(ge=0)] | None = None
    splines: SplineCount | None = None
    carriers_ghz: Annotated[list[Frequency], Field(min_length=1), BeforeValidator(as_list)] | None = None
    zero_ends: bool | None = None

    rate_ghz: Rate | None = None
    granularity: Granularity | None = None
    bits: Bits | None = None
    bandwidth_ghz: PositiveFrequency | None = None
    response: str | None = None
    columns: ColumnNames | None = None
    delay_ns: Delay | None = None
    iq_gain: IQGain | None = None
    iq_phase_deg: IQPhase | None = None
    full_scale_mhz: FullScale | None = None

    settling_amplitudes: Each[Annotated[float, AfterValidator(_settling_amplitude)]] | None = None
    settling_ns: Each[TimeConstant] | None = None
    settling_taps: Annotated[list[float], Field(min_length=1)] | None = None
    volts_per_flux: Volts | None = None  # at the generator's output, for one flux quantum
    full_scale_volts: Annotated[Volts, Field(gt=0)] | None = None
    offset_volts: Volts | None = None  # which the output adds, to hold the bias

    @property
    def is_real(self) -> bool:
        """Whether the line plays p alone, with no mixer."""
        return LINE_KINDS[self.kind].is_real

    @property
    def is_flux(self) -> bool:
        return LINE_KINDS[self.kind].is_flux

    @property
    def upper_limit(self) -> float | None:
        """The most that p or q may be, in the line's unit: rad/ns, flux quanta, or that of custom matrices."""
        if self.is_flux:
            return self.max_flux
        return self.max_amplitude if self.max_amplitude_mhz is None else MHZ * self.max_amplitude_mhz

    @property
    def lower_limit(self) -> float | None:
        """The least that p or q may be in that unit, if it is given. Otherwise it is minus the upper limit."""
        return self.min_flux if self.min_amplitude_mhz is None else MHZ * self.min_amplitude_mhz

    @property
    def is_off(self) -> bool:
        """Whether a complete line plays nothing."""
        return self.upper_limit == 0 and not self.lower_limit

    @property
    def full_scale(self) -> float | None:
        """What the line plays at the generator's full output, in its own unit, if that is given."""
        if self.full_scale_volts and self.volts_per_flux:
            return self.full_scale_volts / abs(self.volts_per_flux)
        return self.full_scale_mhz and MHZ * self.full_scale_mhz

    @model_validator(mode="after")
    def _limits_suit_kind(self) -> Self:
        if not self.is_flux:
            if flux_keys := self._given("min_flux", "max_flux"):
                raise ValueError(f'{flux_keys[0]} limits only a flux line. Give kind = "flux", or remove it')
            if flux_keys := self._given(*FLUX_WIRING_KEYS):
                raise ValueError(f'{flux_keys[0]} is only for a flux line. Give kind = "flux", or remove it')
        elif amplitude_keys := self._given(*AMPLITUDE_KEYS):
            raise ValueError(f"a flux line is in flux quanta, and has no {amplitude_keys[0]}. Limit it by max_flux")
        elif self.max_flux is None:
            raise ValueError("a flux line needs a limit. Give max_flux, in flux quanta beyond the bias")
        return self

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._exclude("max_amplitude", "max_amplitude_mhz")
        if self.on and len(set(self.on)) < len(self.on):
            raise ValueError("on lists a qudit twice. Give each once")
        if self.weights and not any(self.weights):
            raise ValueError("its weights are all 0, so it does nothing. Raise one, or remove the line")
        if self.shape == "constant" and (self.splines or self.zero_ends):
            raise ValueError("a constant has no splines, and no zero_ends. Remove those keys, or the shape")
        mixer_keys = self._given("iq_gain", "iq_phase_deg")
        if self.is_real and mixer_keys:
            raise ValueError(f"a {self.kind} line has no mixer. Remove {mixer_keys[0]}")
        return self

    @model_validator(mode="after")
    def _flux_wiring_is_whole(self) -> Self:
        if len(self.settling_amplitudes or ()) != len(self.settling_ns or ()):
            raise ValueError(
                "each exponential has an amplitude and a time. Give as many settling_amplitudes as settling_ns"
            )
        if self.settling_taps and not abs(sum(self.settling_taps)) > 1e-3 * max(map(abs, self.settling_taps)):
            raise ValueError(
                "settling_taps add up to 0, so a constant would not pass. Give the line's impulse response"
            )
        if self.volts_per_flux == 0 or (
            self.volts_per_flux is None and self._given("full_scale_volts", "offset_volts")
        ):
            raise ValueError("its volts need volts_per_flux. Give the volts that move the flux by one quantum")
        return self
