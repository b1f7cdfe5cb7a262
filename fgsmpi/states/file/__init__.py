"""ψ₀ from a file that holds it on a uniform grid."""

from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field, model_validator

from fgsmpi import FilePath, Number, Options, Sampler, Setup, SystemDefaults, Unit

from ..exponents import if_far_from_one, rounded, suited_exponent

if TYPE_CHECKING:
    from .saved_state import SavedState


class FileOptions(Options):
    """ψ on a uniform grid in up to three dimensions: from a result, a .npz or a text file."""

    file: FilePath = Field(description="a result; a .npz with psi, x1, …; or columns x1, …, Re ψ, Im ψ")
    name: str | None = Field(None, description="which of a result's wavefunctions")
    time: Annotated[Number, Unit("time")] | None = Field(
        None, description="which of a result's times; the last by default"
    )

    def _state(self) -> "SavedState":
        from .state_files import read_state

        return read_state(self.file, self.name, self.time)

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        self._state()
        return self

    def system_defaults(self) -> SystemDefaults:
        state = self._state()
        exponent = state.job.get("sampling", {}).get("frozen_exponent")
        return SystemDefaults(dimension=state.psi.ndim, frozen_exponent=exponent)

    def suggest_frozen_exponent(self, setup: Setup) -> list[float] | None:
        own = self._state().own_exponent(setup.epsilon)
        return if_far_from_one(rounded(suited_exponent(own, setup.epsilon)))

    def build(self, setup: Setup) -> Sampler:
        from .grid_checks import check_grid
        from .grid_state import GridState

        if unit := self._state().length_unit:
            found = f"{self.file.name} has its coordinates in {unit}"
            if setup._is_atomic:
                raise ValueError(
                    f"{found}, and a state is not converted. Save ψ over bohr, normalised there."
                )
            setup.warnings.append(f"{found}, but the job has no units, so they are taken as they are.")
        check_grid(self._state(), setup)
        return GridState(self._state(), setup)
