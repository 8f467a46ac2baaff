"""The environment variables by which mpiexec or srun tells a process its place in a job. Nothing here starts MPI."""

from collections.abc import Iterable, Mapping

#: The number of ranks, as Open MPI, MPICH's Hydra and Slurm give it.
SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")

# The beginnings of the names that identify a rank, or lead to its launcher.
#: The two protocols that all launchers speak.
PROTOCOLS = ("PMI_", "PMIX_")
OPEN_MPI = ("OMPI_", "PRTE_", "ORTE_")
MPICH_AND_RELATIVES = ("HYDI_", "HYDRA_", "MPI_LOCAL", "I_MPI_HYDRA_", "I_MPI_PMI", "MV2_COMM_WORLD_")
#: Their variables make MPI look for their daemons.
BATCH_SYSTEMS = ("SLURM_", "PALS_", "ALPS_", "FLUX_")
IDENTITY = PROTOCOLS + OPEN_MPI + MPICH_AND_RELATIVES + BATCH_SYSTEMS

#: Those among them that hold a user's or a site's settings, such as the choice of network.
SETTINGS = ("OMPI_MCA_", "PMIX_MCA_", "OMPI_ALLOW_RUN_AS_ROOT", "PMIX_INSTALL_PREFIX", "OMPI_CC", "OMPI_CXX")
#: Open MPI passes a part of the identity in the guise of settings.
DISGUISED = ("OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "OMPI_MCA_num_procs", "OMPI_MCA_initial_wdir")


def may_have_peers(environment: Mapping[str, str]) -> bool:
    """Returns whether a launcher may have started this process as one of several ranks."""
    sizes = [environment[name] for name in SIZES if name in environment]
    if not sizes:
        return "PMIX_RANK" in environment  # PMIx itself gives no size.
    return any(size != "1" for size in sizes)


def identity(names: Iterable[str]) -> list[str]:
    """Returns those of `names` that a child process must not inherit, lest its MPI claim its parent's rank."""
    return [name for name in names if _identifies_a_rank(name)]


def _identifies_a_rank(name: str) -> bool:
    if name.startswith(DISGUISED):
        return True
    return name.startswith(IDENTITY) and not name.startswith(SETTINGS)
