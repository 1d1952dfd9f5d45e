# The API reference: a page for each topic. Every public name stands here exactly once, as it follows `ura.`.
# Detectors, denoisers, codebooks, channels and delays show only the members listed here, such as `Codebook.matrix`.
# The hooks among the others appear with their base class, on the last page.
Networks:
  - Scenario
  - PathLoss
  - scenarios.wyner
  - scenarios.hexagonal
  - scenarios.spread
  - scenarios.one_cell
  - scenarios.cell_free
  - scenarios.prach
Channels:
  - Fading
  - ChannelBank
  - Rays
  - Markov
  - Groups
  - Traffic
  - Delays
  - Delays.tdlc300
  - Delays.exponential
  - local_scattering
  - mean_gains
  - frequency_response
Codebooks:
  - GaussianCodebook
  - QPSKCodebook
  - FourierCodebook
  - ZadoffChuCodebook
  - DenseCodebook
  - Codebook.matrix
  - Codebook.forward
  - Codebook.adjoint
Simulation:
  - SlotDataset
  - Slot
  - Users
Detectors:
  - AMP
  - VAMP
  - EP
  - SeparatedAMP
  - MatchingPursuit
  - CovarianceML
  - Correlator
  - LinearMMSE
  - linear_mmse
  - Estimate
  - Message
  - Detector.decode
  - Detector.default_threshold
  - Detector.check_answer
  - Detector.users
  - Detector.untrained
Layers:
  - AMPLayer
  - AMPLayer.forward
  - VAMPLayer
  - EPLayer
  - LayerState
  - Unfolded
Denoisers:
  - BernoulliGaussian
  - MatchedDenoiser
  - GaussianMixture
  - GaussianMixture.fit
  - CovarianceMixture
  - CovarianceMixture.fit
  - NeuralDenoiser
  - SharedDenoiser
Evaluation:
  - evaluate
  - calibrate
  - Report
  - Metric
  - sweep
  - Experiment
Theory:
  - predict
  - Prediction
  - theory.finite_length
  - theory.monte_carlo
  - theory.forecast
  - theory.Forecast
  - theory.plan
  - theory.Plan
  - theory.genie_mmse
  - theory.replica
  - theory.Replica
  - theory.mutual_information
  - theory.two_time_covariance
  - theory.TwoTimeCovariance
  - theory.downlink_rates
  - theory.DownlinkRates
  - theory.clusters
Training:
  - training.train
  - training.TrainingOptions
  - transfer
  - training.channel_loss
  - training.detection_loss
  - training.DetectorModule
  - training.SlotDataModule
  - training.NMSE
  - training.MissedDetectionRate
  - training.FalseAlarmRate
Messages:
  - TreeCode
  - MessageDecoder
  - MessageList
  - FrameDataset
  - Frame
  - frame_scenario
PRACH:
  - PRACHCell
  - Preamble
  - PRACHWaveform
  - PRACHCodebook
Files and recordings:
  - save
  - export
  - ExportReport
  - load
  - read_array
  - estimate_statistics
Errors:
  - TorchuraError
  - TorchuraWarning
  - Interrupted
For subclassers:
  - Denoiser
  - Denoised
  - Traits
  - with_jacobian
  - Detector
  - IterativeDetector
  - Problem
  - StateEvolution
  - Codebook
  - Channel
