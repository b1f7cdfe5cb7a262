"""The keys of the potential `molecule`, and the choice between a file's own Hessian and a calculator."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, field_validator, model_validator

from fgsmpi import Count, FilePath, Number, Numbers, Options, Positive, Unit

CHECKPOINT_SUFFIXES = (".fchk", ".fch")
VERTICAL = ("vertical-gradient", "vertical-hessian")


class _Unstated(str):
    """The default calculator. A job's table has every key, so only its class tells it from a choice."""


class MoleculeKeys(Options):
    geometry: FilePath = Field(
        description="an .xyz, .gjf, .mol or .pdb file, a frequency job's output, or another"
    )
    frame: Count | None = Field(None, description="of a file with several, from 1; the last by default")
    charge: StrictInt | None = Field(None, description="by default the file's, or else the calculator's")
    multiplicity: Count | None = Field(None, description="2S + 1; by default as for the charge")
    calculator: str = Field(_Unstated("tblite"), description="tblite, pyscf, or a name that ASE knows")
    arguments: dict[str, Any] = Field({}, description="for the calculator")
    surface: (
        Literal["direct", "curvilinear", "quartic", "harmonic", "vertical-gradient", "vertical-hessian"]
        | None
    ) = Field(
        None, description="direct, the default, asks the calculator at each step; the others are force fields"
    )
    hessian: Literal["file", "calculator"] | None = Field(
        None,
        description="of a harmonic surface; by default the geometry file's, unless a calculator is named",
    )
    masses: Annotated[list[Positive] | None, Unit("dalton")] = Field(
        None, description="in daltons; by default the file's isotopes, or else the commonest"
    )
    modes: list[Count] | None = Field(
        None, description="those that move, from 1 for the softest; all by default"
    )
    largest_force: Annotated[Positive, Unit("eV / angstrom")] = Field(
        1e-4, description="where relaxing stops, in eV/Å"
    )
    equilibrium: Annotated[Numbers | None, Unit("angstrom")] = Field(
        None, description="found: the relaxed positions, in ångström"
    )
    vectors: Annotated[Numbers | None, Unit("1")] = Field(
        None, description="found: the moving modes, mass-weighted and of unit length"
    )
    wavenumbers: Annotated[Numbers | None, Unit("cm^-1")] = Field(
        None, description="found: their harmonic frequencies, in cm⁻¹"
    )
    energy: Annotated[Number | None, Unit("hartree")] = Field(
        None, description="found: the total energy at the minimum, in hartree"
    )
    force_constants: str | None = Field(None, description="found: the force field, a line for each constant")
    dipole_derivatives: str | None = Field(None, description="found: likewise, in atomic units")
    field_notes: list[str] | None = Field(None, description="found: its file, and how true it is")
    field_warnings: list[str] | None = Field(None, description="found: noise, or a field that fits badly")
    widest_angle: Annotated[Positive | None, Unit("1")] = Field(
        None, description="found: in degrees, past which a curvilinear field takes an angle for a linear bend"
    )
    initial_equilibrium: Annotated[Numbers | None, Unit("angstrom")] = Field(
        None, description="found: the initial minimum of a band, in ångström"
    )
    vertical_energy: Annotated[Number | None, Unit("hartree")] = Field(
        None, description="found: the calculator's total energy there, in hartree"
    )

    @field_validator("arguments")
    @classmethod
    def _run_nothing(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        for name in arguments:
            if "command" in name.lower() or name.lower() == "profile":
                raise ValueError(f"a job runs no programs of its own. Set {name} in ASE's configuration.")
        return arguments

    @field_validator("surface", mode="before")
    @classmethod
    def _in_any_case(cls, surface: Any) -> Any:
        return surface.strip().lower() if isinstance(surface, str) else surface

    @field_validator("calculator", mode="wrap")
    @classmethod
    def _stay_unstated(cls, calculator: Any, validate: Any) -> str:
        return calculator if isinstance(calculator, _Unstated) else validate(calculator)

    @model_validator(mode="after")
    def _choose_hessian(self) -> Self:
        """A checkpoint gives its own Hessian and any other file does not, unless `hessian` says otherwise.

        So it is set only for the exceptions, and the fingerprints of all other jobs stay without it.
        """
        if self.hessian == "file" and not self._is_quadratic:
            raise ValueError('hessian = "file" gives only a harmonic surface. Set surface = "harmonic".')
        if not self._is_quadratic or self.hessian or self.force_constants is not None:
            return self
        if self.geometry.suffix.lower() in CHECKPOINT_SUFFIXES:
            self.__dict__["hessian"] = None if isinstance(self.calculator, _Unstated) else "calculator"
        elif self._has_default_calculator and not self.arguments and self.frame is None:
            from .sources import has_hessian_for

            if has_hessian_for(self.geometry, self.charge, self.multiplicity):
                self.__dict__["hessian"] = "file"
        return self

    @property
    def _is_quadratic(self) -> bool:
        return self.surface in ("harmonic", *VERTICAL)

    @property
    def _reads_hessian(self) -> bool:
        usual = "file" if self.geometry.suffix.lower() in CHECKPOINT_SUFFIXES else "calculator"
        return self._is_quadratic and (self.hessian or usual) == "file"

    @property
    def _name(self) -> str | None:
        """The calculator's; or None if a subclass makes its own."""
        return self.calculator.lower() if type(self).make_calculator is MoleculeKeys.make_calculator else None

    @property
    def _has_default_calculator(self) -> bool:
        return isinstance(self.calculator, _Unstated) and self._name is not None

    def make_calculator(self) -> Any:
        """Override this, in a kind of your own, for a calculator that ASE does not know by name.

        By now `self.charge` and `self.multiplicity` hold the geometry file's, if the job gives none.
        """
        from .calculators import make_named

        return make_named(self.calculator.lower(), self.arguments, self.charge, self.multiplicity)
