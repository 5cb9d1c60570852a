//! A cookie jar for one host, for cases that need more control than a real browser gives.

use std::collections::BTreeMap;

use super::client::Reply;
use super::{Call, Gateway};

#[derive(Clone)]
pub struct Visitor {
    pub port: u16,
    pub host: String,
    pub jar: BTreeMap<String, String>,
}

impl Visitor {
    pub fn of(gateway: &Gateway) -> Self {
        Self { port: gateway.port, host: "app.test".into(), jar: BTreeMap::new() }
    }

    /// A background request with the cookies, whose answer changes nothing.
    pub fn fetch(&self, target: &str) -> Call {
        let pairs: Vec<String> = self.jar.iter().map(|(name, value)| format!("{name}={value}")).collect();
        Call::to(self.port, target).host(&self.host).header("cookie", &pairs.join("; "))
    }

    pub fn go(&mut self, target: &str) -> Reply {
        self.take(self.fetch(target).navigating().send())
    }

    /// Follows a redirect that leads to this visitor's own host.
    pub fn follow(&mut self, redirect: &Reply) -> Reply {
        assert!((301..=307).contains(&redirect.status), "{redirect:?}");
        self.go(&Self::target_of(redirect.header("location")))
    }

    pub fn target_of(url: &str) -> String {
        url.parse::<url::Url>().unwrap()[url::Position::BeforePath..].into()
    }

    /// Keeps the cookies of an answer.
    pub fn take(&mut self, reply: Reply) -> Reply {
        for line in reply.all("set-cookie") {
            assert!(line.len() <= 4096);
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            if line.contains("Max-Age=0") {
                self.jar.remove(name)
            } else {
                self.jar.insert(name.into(), value.into())
            };
        }
        reply
    }

    /// Goes to the provider, and returns the callback's path and query.
    pub fn authorize(&mut self, target: &str) -> String {
        Self::callback_after(&self.go(target))
    }

    pub fn callback_after(redirect: &Reply) -> String {
        let split = |reply: &Reply| {
            let url: url::Url = reply.header("location").parse().unwrap_or_else(|_| panic!("{reply:?}"));
            (url.port().unwrap_or_default(), url[url::Position::BeforePath..].to_owned())
        };
        let (port, target) = split(redirect);
        split(&Call::to(port, &target).send()).1
    }

    pub fn log_in(&mut self, target: &str) -> Reply {
        let callback = self.authorize(target);
        self.go(&callback)
    }
}
