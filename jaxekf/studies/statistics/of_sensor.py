"""One sensor's statistics under one filter."""

from dataclasses import dataclass

import numpy as np

from jaxekf.studies.statistics.intervals import Estimate


@dataclass(frozen=True, repr=False)
class SensorStatistics:
    """As `study[name].sensors[sensor]`. Arrays are by step, and mean what they do in `Statistics`.

    Attributes:
        arrived: the share of the runs in which a reading came.
        nis, nis_dof, nis_band: of this sensor's accepted readings alone, against the prediction.
            A run without one counts as 0 in each.
        mean_nis, mean_dof: over all accepted readings. They are equal for a consistent filter.
        rejected, rejected_share, locked_out: None without a gate.
    """

    arrived: np.ndarray
    nis: np.ndarray
    nis_dof: np.ndarray
    nis_band: tuple[np.ndarray, np.ndarray]
    mean_nis: float
    mean_dof: float
    rejected: np.ndarray | None
    rejected_share: float | None
    locked_out: Estimate | None

    def __repr__(self) -> str:
        return f"SensorStatistics(mean_nis={self.mean_nis:.3g}, mean_dof={self.mean_dof:.3g})"
