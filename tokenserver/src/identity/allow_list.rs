//! Who may sign in through a provider.

use eyrie_shared::ShortDigest;
use serde::{Deserialize, Serialize};

/// With no entry at all, anyone may sign in.
#[derive(Default)]
pub(super) struct AllowList {
    pub subjects: Vec<String>,
    pub emails: Vec<String>,
    pub domains: Vec<String>,
    /// A person with a tenant must be in one of these, whatever the other lists say. `*` admits any.
    pub tenants: Vec<String>,
}

/// All that an allow-list looks at.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub subject: String,
    /// Only those that the provider has verified, the main one first.
    pub emails: Vec<String>,
    /// The person could once read mail at these addresses, but their domain does not vouch for them.
    pub outside_domain: bool,
    pub tenant: Option<String>,
}

impl AllowList {
    pub fn is_empty(&self) -> bool {
        [&self.subjects, &self.emails, &self.domains, &self.tenants].iter().all(|list| list.is_empty())
    }

    /// Empty for a list that admits anyone.
    pub fn digest(&self) -> String {
        let lists = serde_json::json!([self.subjects, self.emails, self.domains, self.tenants]);
        if self.is_empty() {
            String::new()
        } else {
            ShortDigest::of(lists.to_string().as_bytes()).to_string()
        }
    }

    /// The error tells the operator whom it refuses, and by which rule.
    pub fn check(&self, profile: &Profile) -> Result<(), String> {
        let Profile { subject, emails, outside_domain, tenant } = profile;
        let lists = |list: &[String], wanted: &str| {
            list.iter().any(|entry| entry.trim().trim_start_matches('@').eq_ignore_ascii_case(wanted))
        };
        if let Some(tenant) = tenant.as_ref().filter(|tenant| {
            !self.tenants.is_empty() && !lists(&self.tenants, tenant) && !lists(&self.tenants, "*")
        }) {
            return Err(format!(
                "the subject {subject} is of the tenant {tenant}, which is not in allow_tenants"
            ));
        }
        let mut domains = emails.iter().filter_map(|email| Some(email.rsplit_once('@')?.1));
        let rules = [
            ("allow_subjects", &self.subjects),
            ("allow_emails", &self.emails),
            ("allow_domains", &self.domains),
        ];
        let rules: Vec<&str> =
            rules.into_iter().filter(|(_, list)| !list.is_empty()).map(|(name, _)| name).collect();
        let admitted = rules.is_empty()
            || self.subjects.contains(subject)
            || emails.iter().any(|email| lists(&self.emails, email))
            || (!outside_domain && domains.any(|domain| lists(&self.domains, domain)));
        if admitted {
            return Ok(());
        }
        let addresses = match (rules == ["allow_subjects"], &emails[..]) {
            (true, _) => String::new(),
            (false, []) => ", who has no verified address,".to_owned(),
            (false, _) if *outside_domain => {
                format!(", whose account at {} is a personal one,", emails.join(" and "))
            }
            (false, _) => format!(", with the address {},", emails.join(" and ")),
        };
        Err(format!("the subject {subject}{addresses} is not in {}", rules.join(" or ")))
    }
}

impl Profile {
    pub fn of(subject: &str) -> Self {
        Self { subject: subject.to_owned(), ..Self::default() }
    }
}
