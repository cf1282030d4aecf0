"""What a solver adds to the data term to prefer likely images. A new penalty is listed here."""

from distct.penalties.base import FusedPenalty, FusedStep, SmoothPenalty, StepSettings
from distct.penalties.prior_image import PriorImageTV
from distct.penalties.total_variation import HuberTV, ReweightedTV
from distct.penalties.volume_variation import VolumeTV
