//! The signal that ends a server.

use tokio::sync::watch;

/// Tells a server to stop taking new work. Its sender learns when every copy has been dropped.
#[derive(Clone)]
pub struct Stop(watch::Receiver<bool>);

impl Stop {
    pub fn new() -> (watch::Sender<bool>, Self) {
        let (sender, receiver) = watch::channel(false);
        (sender, Self(receiver))
    }

    pub async fn requested(&mut self) {
        let _ = self.0.wait_for(|&stop| stop).await;
    }
}
