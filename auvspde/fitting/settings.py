"""What to fit, and how."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from auvspde.emulator.site import MAX_WINDOW_STEPS
from auvspde.errors import InputError, describe_invalid


class FitSettings(BaseModel):
    """The options of `auvspde fit`, under the same names. See docs/fitting.md.

    `fit_segments` takes the defaults below as they stand, which is the paper's model. Where
    `scale`, `forcing`, `advection`, `stride` or `penalty` is not given, `fit_emulator` chooses it.
    Only `fit_emulator` uses `window`, `gap`, `mean`, `covariates`, `scale` and `bias`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    model: Literal["nstat-ad", "stat-ad", "nstat-sep"] = "nstat-ad"
    window: int = Field(10, ge=2, le=MAX_WINDOW_STEPS)
    gap: int = Field(0, ge=0)
    mean: Literal["overall", "segment"] = "overall"
    splines: int = Field(3, ge=1, le=12)
    buffer: int = Field(5, ge=0)
    forcing: Literal["own-range", "white", "matern"] = "white"
    anisotropy: Literal["log", "vector"] = "log"
    advection: Literal["spline", "currents"] = "spline"
    stride: int = Field(1, ge=1)
    penalty: float = Field(1e-3, ge=0)
    min_nugget: float = Field(1e-3, ge=1e-8, le=1)
    covariates: tuple[Literal["offset", "mean"], ...] = ()
    optimizer: Literal["quasi-newton", "adam"] = "quasi-newton"
    iterations: int | None = Field(None, ge=1)
    seed: int = Field(0, ge=0)
    scale: bool = False
    bias: bool | None = None

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(describe_invalid(error)) from None


def where_unset(settings: FitSettings, **values: Any) -> FitSettings:
    unset = {name: at for name, at in values.items() if name not in settings.model_fields_set}
    return settings.model_copy(update=unset)
