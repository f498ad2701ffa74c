//! The result of one test of a proxy's set-up.

pub struct Finding {
    pub check: &'static str,
    pub verdict: Verdict,
}

pub enum Verdict {
    Passed,
    /// What is wrong, and the fix.
    Failed(String),
    /// Why it could not be tested, or not without harm.
    Untested(String),
}

impl Finding {
    pub fn of(check: &'static str, result: anyhow::Result<()>) -> Self {
        let failed = |error| Verdict::Failed(format!("{error:#}"));
        Self { check, verdict: result.map_or_else(failed, |()| Verdict::Passed) }
    }

    pub fn require(check: &'static str, holds: bool, problem: impl Into<String>) -> Self {
        Self {
            check,
            verdict: if holds { Verdict::Passed } else { Verdict::Failed(problem.into()) },
        }
    }

    pub fn untested(check: &'static str, reason: impl Into<String>) -> Self {
        Self { check, verdict: Verdict::Untested(reason.into()) }
    }

    pub fn problem(&self) -> Option<&str> {
        match &self.verdict {
            Verdict::Failed(problem) => Some(problem),
            _ => None,
        }
    }
}
