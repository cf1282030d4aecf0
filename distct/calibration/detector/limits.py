"""What all checks of the readings assume of a sound scan. Each also allows for the noise."""

FEWEST_VIEWS = 4  # With fewer there is no usual view to compare one with.
OUTLIERS = 0.02  # This quantile and its opposite stand for the extremes, without defective pixels.
NO_BEAM = 0.01  # of the open beam. Less light is mostly noise and scatter.
UNLIT = 0.2  # of the open beam. An offset or a slit's leak is less, and no tube drifts so low.
UNEVEN_BEAM = 0.3  # in line integrals. A beam may vary this much, across the detector or in time.
FEW_DEFECTS = 0.005  # A usable detector may have this share of hot or dead pixels.
SOUND_SHARE = 0.3  # This share of the views is sound, even if most are dark or hide the air.
