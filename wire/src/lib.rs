//! The datagram and control message formats of rekeyd.
