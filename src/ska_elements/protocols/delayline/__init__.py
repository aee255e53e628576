"""The MROI delay-line protocol. A site that writes its own codec needs only these names."""

from ska_elements.protocols.delayline.codec import Codec, FramingError, MessagePackCodec

__all__ = ["Codec", "FramingError", "MessagePackCodec"]
