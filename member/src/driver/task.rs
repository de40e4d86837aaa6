//! The task that runs a driver, and the handle by which an application's thread stands in for it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::Poll;

use rekey_transport::clock;
use tokio::task::{AbortHandle, yield_now};
use tokio::time::{Instant, sleep_until};

use super::Driver;

/// Dropping it stops the driver.
pub(crate) struct Task {
    driver: Weak<Mutex<Driver>>,
    abort: AbortHandle,
}

impl Task {
    pub fn spawn(mut driver: Driver) -> Self {
        driver.publish();
        let driver = Arc::new(Mutex::new(driver));
        Self {
            driver: Arc::downgrade(&driver),
            abort: tokio::spawn(run(driver)).abort_handle(),
        }
    }

    /// Takes up what waits in the sockets. After a pause, or on a busy runtime, the application may
    /// run before the task does, and must not use a key that has been replaced meanwhile.
    pub fn read_now(&self) {
        if let Some(driver) = self.driver.upgrade() {
            lock(&driver).read_for_application();
        }
    }

    pub fn stop(&self) {
        self.abort.abort();
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.stop();
    }
}

async fn run(driver: Arc<Mutex<Driver>>) {
    let (mut timer, mut set_for) = (pin!(sleep_until(Instant::now())), None);
    let (mut enrolling, mut outcome) = (None, None);
    loop {
        let due = {
            let mut driver = lock(&driver);
            let Some(due) = driver.turn(outcome.take()) else {
                return;
            };
            enrolling = driver.new_enrolment.take().or(enrolling);
            due
        };
        let wait = due.saturating_duration_since(clock::now());
        if wait.is_zero() {
            yield_now().await;
        } else if set_for.replace(due) != Some(due) || timer.is_elapsed() {
            timer.as_mut().reset(Instant::now() + wait);
        }
        poll_fn(|context| {
            if let Some(running) = &mut enrolling
                && let Poll::Ready(result) = running.as_mut().poll(context)
            {
                (enrolling, outcome) = (None, Some(result));
            }
            match outcome.is_some() || wait.is_zero() || lock(&driver).has_work(context) {
                true => Poll::Ready(()),
                false => timer.as_mut().poll(context),
            }
        })
        .await;
    }
}

fn lock(driver: &Mutex<Driver>) -> MutexGuard<'_, Driver> {
    driver.lock().expect("no panic while the lock is held")
}
