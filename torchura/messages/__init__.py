"""Long messages: an outer code over the slots of a frame, its decoder, and simulated frames."""

from torchura.messages.decoder import MessageDecoder, MessageList
from torchura.messages.frames import Frame, FrameDataset, frame_scenario
from torchura.messages.tree_code import TreeCode

__all__ = ["Frame", "FrameDataset", "MessageDecoder", "MessageList", "TreeCode", "frame_scenario"]
