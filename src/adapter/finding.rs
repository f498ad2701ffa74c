//! The result of one test of a proxy's set-up.

pub struct Finding {
    pub check: String,
    pub result: CheckResult,
}

pub enum CheckResult {
    Passed,
    /// What is wrong, and the fix.
    Failed(String),
    /// evictd can do its job, and would do it better with this change.
    Advice(String),
    /// Why it could not be tested, or not without harm.
    Untested(String),
}

impl Finding {
    fn new(check: &str, result: CheckResult) -> Self {
        Self { check: check.into(), result }
    }

    pub fn of(check: &str, result: anyhow::Result<()>) -> Self {
        let failed = |error| CheckResult::Failed(format!("{error:#}"));
        Self::new(check, result.map_or_else(failed, |()| CheckResult::Passed))
    }

    pub fn require(check: &str, holds: bool, problem: impl Into<String>) -> Self {
        Self::new(
            check,
            if holds { CheckResult::Passed } else { CheckResult::Failed(problem.into()) },
        )
    }

    pub fn advise(check: &str, holds: bool, advice: impl Into<String>) -> Self {
        Self::new(
            check,
            if holds { CheckResult::Passed } else { CheckResult::Advice(advice.into()) },
        )
    }

    pub fn untested(check: &str, reason: impl Into<String>) -> Self {
        Self::new(check, CheckResult::Untested(reason.into()))
    }

    /// The same finding, for one of several zones or workers.
    pub fn for_part(self, name: Option<&str>) -> Self {
        match name {
            Some(name) => Self { check: format!("{name}: {}", self.check), ..self },
            None => self,
        }
    }

    pub fn problem(&self) -> Option<&str> {
        match &self.result {
            CheckResult::Failed(problem) => Some(problem),
            _ => None,
        }
    }
}
