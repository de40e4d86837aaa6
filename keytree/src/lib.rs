//! Key trees and rekeying schemes, for the gateway and for members.
