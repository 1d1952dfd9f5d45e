from torchura._core.errors import *
from torchura.system import *
from torchura.denoisers import *
from torchura.detectors import *
from torchura import theory
from torchura.theory import predict
