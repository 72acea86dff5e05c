//! The `-M` places for hosts at work.

use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

#[derive(Clone)]
pub struct HostSlots(Arc<Semaphore>);

impl HostSlots {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS))))
    }

    pub fn take_blocking(&self) -> HostSlot {
        tokio::runtime::Handle::current().block_on(self.take())
    }

    pub async fn take(&self) -> HostSlot {
        HostSlot { all: self.clone(), permit: self.0.clone().acquire_owned().await.ok() }
    }
}

pub struct HostSlot {
    all: HostSlots,
    permit: Option<OwnedSemaphorePermit>,
}

impl HostSlot {
    /// Lets another host have the place.
    pub fn release(&mut self) {
        self.permit = None;
    }

    /// Waits for a place, unless this host has one.
    pub fn regain(&mut self) {
        if self.permit.is_none() {
            *self = self.all.take_blocking();
        }
    }

    /// Lets another host have the place while this one waits.
    pub fn lend<T>(&mut self, wait: impl FnOnce() -> T) -> T {
        self.release();
        let result = wait();
        self.regain();
        result
    }
}
