//! The contenders against each other. A measure is left out if one of its contenders did not run.

use crate::contenders::*;
use crate::load::quantile;
use crate::report::{Figures, Target};

pub fn find<'a>(all: &'a [Figures], name: &str) -> Option<&'a Figures> {
    all.iter().find(|figures| figures.name == name)
}

pub fn of(all: &[Figures]) -> Vec<Target> {
    let cpu = |name| find(all, name).map(|figures| figures.cpu.clone());
    let megabytes = |name| find(all, name).map(|figures| figures.megabytes);
    let ratio = |first, second| median_ratio(cpu(first), cpu(second));
    let at_most =
        |measure, first, second, bound| Some(Target::at_most(measure, ratio(first, second)?, bound, " ×"));
    let at_least =
        |measure, first, second, bound| Some(Target::at_least(measure, ratio(first, second)?, bound));
    let plain = |measure, figure: Option<f64>| Some(Target::plain(measure, format!("{:.2} ×", figure?)));
    let added =
        |more, less| Some(cpu(more)?.iter().zip(cpu(less)?).map(|(more, less)| more - less).collect());
    let checks = |beside| find(all, beside).map(|figures| figures.signature_check.clone());
    let never_seen = |place, new, known| {
        let check = quantile(&checks(new)?, 0.5);
        let measure = format!(
            "What a token never seen adds to {place}, against one bare signature check ({check:.1} µs)"
        );
        Some(Target::at_most(&measure, median_ratio(added(new, known), checks(new))?, 1.5, " ×"))
    };
    let p50 = |name| find(all, name).map(|figures| figures.p50.clone());
    let targets = [
        at_most("The module against Envoy's own filters", ENVOY_MODULE, ENVOY_FILTERS, 0.75),
        median_ratio(p50(ENVOY_MODULE), p50(ENVOY_FILTERS))
            .map(|figure| Target::at_most("The same, by p50", figure, 1.0, " ×")),
        at_most("The same, for tokens never seen", MODULE_NEVER_SEEN, FILTERS_NEVER_SEEN, 1.0),
        at_most("The same, with two workers", MODULE_TWO_WORKERS, FILTERS_TWO_WORKERS, 1.0),
        plain("The same, with a module that was not tuned", ratio(UNTUNED_MODULE, ENVOY_FILTERS)),
        plain("The same, with a module that decides nothing", ratio(ENVOY_IDLE, ENVOY_FILTERS)),
        plain("The same, with no auth at all", ratio(ENVOY_ALONE, ENVOY_FILTERS)),
        megabytes(ENVOY_MODULE).zip(megabytes(ENVOY_ALONE)).map(|(with, without)| {
            Target::at_most("Memory that the module adds to Envoy on the job", with - without, 25.0, " MB")
        }),
        at_most("A known token against the stock server", KNOWN, BASELINE, 0.7),
        at_most("The same, with Envoy's CPU added to both", ENVOY_PORTCULLIS, ENVOY_BASELINE, 1.1),
        plain(
            "Envoy and the gRPC server against Envoy's own filters",
            ratio(ENVOY_PORTCULLIS, ENVOY_FILTERS),
        ),
        at_least("OPA against a known token", OPA, KNOWN, 10.0),
        at_least("oauth2-proxy against our forward-auth", OAUTH2_PROXY, FORWARD_AUTH, 5.0),
        never_seen("the server", NEVER_SEEN, KNOWN),
        never_seen("the module", MODULE_NEVER_SEEN, ENVOY_MODULE),
        plain(
            "What that check alone adds to a module that decides nothing, against the same",
            median_ratio(added(IDLE_CHECKING, ENVOY_IDLE), checks(MODULE_NEVER_SEEN)),
        ),
        plain(
            "What a token never seen adds to the module, against that check inside Envoy",
            median_ratio(added(MODULE_NEVER_SEEN, ENVOY_MODULE), added(IDLE_CHECKING, ENVOY_IDLE)),
        ),
        at_most("A session cookie against a known token", SESSION, KNOWN, 1.3),
        at_most("An API key, one of 1,000, against a known token", API_KEY, KNOWN, 1.1),
        at_most("A binding with 1,000 networks against one without", NETWORKS, KNOWN, 1.2),
        at_most("A cached minted token against a known token", MINTED, KNOWN, 1.3),
        at_most("10,000 bindings, 1,000 policies on the one hit, against the small file", LARGE, KNOWN, 1.2),
        at_most("100,000 revocations against none", REVOKED, UNREVOKED, 1.1),
        megabytes(KNOWN).map(|size| Target::at_most("Memory on the job", size, 30.0, " MB")),
    ];
    targets.into_iter().flatten().collect()
}

/// Ratios are taken within each round, since the machine's speed drifts between rounds.
fn median_ratio(first: Option<Vec<f64>>, second: Option<Vec<f64>>) -> Option<f64> {
    Some(quantile(&Vec::from_iter(first?.iter().zip(second?).map(|(first, second)| first / second)), 0.5))
}
