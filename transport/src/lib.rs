//! Multicast sockets over io_uring, AF_XDP and plain system calls.
