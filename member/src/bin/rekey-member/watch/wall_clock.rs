//! Notices when the wall clock is set, which makes a date in the key file wrong.

use std::time::{Duration, Instant, SystemTime};

use rekey_transport::clock;
use tokio::time::sleep;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const SMALLEST_STEP: Duration = Duration::from_millis(500);

/// Both clocks at the latest step.
pub struct WallClock(Instant, SystemTime);

impl WallClock {
    pub fn new() -> Self {
        Self(clock::now(), SystemTime::now())
    }

    /// Waits for the next step. Cancelling it loses nothing.
    pub async fn is_set(&mut self) {
        loop {
            let now = Self::new();
            let expected = self.1 + (now.0 - self.0);
            let step = now.1.duration_since(expected);
            if step.unwrap_or_else(|back| back.duration()) >= SMALLEST_STEP {
                *self = now;
                return;
            }
            sleep(CHECK_INTERVAL).await;
        }
    }
}
