//! Why the comparison came out as it did.

use serde::Serialize;

/// Below this many seconds, starting the process is much of a run.
const SHORT_RUN: f64 = 0.02;

#[derive(Serialize)]
pub struct Reason {
    pub text: String,
}

impl Reason {
    pub fn find(wall: f64) -> Option<Self> {
        let text = "Runs this short mostly time start-up. Give the program more work.";
        (wall < SHORT_RUN).then(|| Self { text: text.into() })
    }

    pub fn rules_out_a_gain(&self) -> bool {
        true
    }
}
