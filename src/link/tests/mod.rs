//! The pacer on simulated links.

mod network;

use proptest::prelude::*;
use proptest::test_runner::Config;

use self::network::Network;
use super::share::{Claim, divide};
use super::{Priority, Seconds};
use crate::base::bit_rate::{BitRate, LinkRate};
use crate::semantics::testing::seeded;

/// Long enough for downloads to be known as such, and for the limit to be found.
fn settle(network: &mut Network) {
    network.run(10.0 + 100.0 * network.rtt);
}

fn sum(shares: &[f64]) -> f64 {
    shares.iter().sum()
}

fn short_queue(rtt: Seconds) -> Seconds {
    0.03 + rtt / 4.0
}

/// Megabits a second and a round trip, with room for two packets of each of a dozen flows.
fn links() -> impl Strategy<Value = (f64, Seconds)> {
    (2.0..30.0, 0.03..0.7).prop_filter("too few packets", |(megabits, rtt)| megabits * rtt > 0.6)
}

proptest! {
    #![proptest_config(Config { cases: 12, ..seeded() })]

    #[test]
    fn clients_share_a_full_link_equally_behind_a_short_queue(
        (megabits, rtt) in links(),
        connections in 2..10_usize,
        is_set: bool,
    ) {
        let set = LinkRate::Set(BitRate((megabits * 1e6) as u64));
        let mut network = Network::new(megabits, rtt, if is_set { set } else { LinkRate::Auto });
        network.download(1, connections);
        network.run(5.0);
        network.download(2, 1);
        settle(&mut network);

        let shares = network.shares(20.0);
        let (many, one) = shares.split_at(connections);
        prop_assert!((0.8..1.25).contains(&(sum(many) / sum(one))), "{shares:?}");
        prop_assert!(sum(&shares) > 0.92, "{shares:?}");
        prop_assert!(network.run(10.0) < short_queue(rtt));
        let found = network.pacer.estimate().rate.unwrap() / 125_000.0;
        prop_assert!((0.85..1.15).contains(&(found / megabits)), "{found}");
    }

    #[test]
    fn a_page_beside_downloads_is_nearly_as_quick_as_alone((megabits, rtt) in links(), client in 1..3_u8) {
        let mut network = Network::new(megabits, rtt, LinkRate::Auto);
        let alone = network.load_page(client);
        network.download(1, 8);
        settle(&mut network);

        let beside = network.load_page(client);
        prop_assert!(beside < 1.4 * alone, "{beside} against {alone}");
    }

    #[test]
    fn endless_pages_starve_neither_a_download_nor_a_prefetch((megabits, rtt) in links()) {
        let mut network = Network::new(megabits, rtt, LinkRate::Auto);
        network.download(1, 2);
        network.fetch(1, f64::INFINITY).priority = Priority::Background;
        settle(&mut network);
        let before: Vec<f64> = network.senders.iter().map(|sender| sender.arrived).collect();
        let began = network.now;

        for client in (10..=u8::MAX).cycle() {
            network.load_page(client);
            if network.now > began + 30.0 {
                break;
            }
        }

        let share = |index: usize| (network.senders[index].arrived - before[index]) / network.rate / (network.now - began);
        prop_assert!(share(0) + share(1) > 0.1 && share(2) > 0.005, "{:?}", [0, 1, 2].map(share));
    }

    #[test]
    fn the_limit_follows_a_link_that_halves_and_recovers((megabits, rtt) in links()) {
        let mut network = Network::new(2.0 * megabits, rtt, LinkRate::Auto);
        network.download(1, 4);
        settle(&mut network);

        network.rate /= 2.0;
        network.run(2.0 + 15.0 * rtt);
        prop_assert!(network.run(10.0) < short_queue(rtt));
        prop_assert!(sum(&network.shares(5.0)) > 0.9);
        network.rate *= 2.0;
        network.run(2.0 + 25.0 * rtt);
        prop_assert!(sum(&network.shares(10.0)) > 0.9);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_claim_gets_less_than_its_equal_share_and_what_is_used_fits(
        claims in prop::collection::vec((0..4_u8, 0.0..1000.0), 1..20),
    ) {
        let claims: Vec<_> = claims.into_iter().map(|(client, rate)| Claim { client: [10, 0, 0, client].into(), rate }).collect();
        let rates = divide(1000.0, &claims);

        let clients: std::collections::BTreeSet<_> = claims.iter().map(|claim| claim.client).collect();
        let mut used = 0.0;
        for (claim, rate) in claims.iter().zip(rates) {
            let siblings = claims.iter().filter(|other| other.client == claim.client).count();
            prop_assert!(rate >= 999.9 / (clients.len() * siblings) as f64);
            used += rate.min(claim.demand());
        }
        prop_assert!(used <= 1000.1, "{used}");
    }
}

#[test]
fn nothing_is_paced_without_a_queue_or_when_pacing_is_off() {
    let mut network = Network::new(20.0, 0.1, LinkRate::Auto);
    network.fetch(1, f64::INFINITY).supply = 100_000.0;
    network.run(60.0);
    assert!(!network.was_paced && network.pacer.estimate().rate.is_none());

    let mut network = Network::new(2.0, 0.1, LinkRate::Off);
    network.download(1, 8);
    network.run(60.0);
    assert!(!network.was_paced);
}

#[test]
fn what_a_slow_origin_leaves_goes_to_the_others() {
    let mut network = Network::new(10.0, 0.1, LinkRate::Auto);
    network.fetch(1, f64::INFINITY).supply = network.rate / 5.0;
    network.download(2, 2);
    settle(&mut network);

    let shares = network.shares(20.0);
    assert!(shares[0] > 0.19 && sum(&shares) > 0.95, "{shares:?}");
}

#[test]
fn a_prefetch_takes_only_what_is_left_until_it_is_promoted() {
    let mut network = Network::new(10.0, 0.1, LinkRate::Auto);
    network.fetch(1, f64::INFINITY).priority = Priority::Background;
    settle(&mut network);
    assert!(network.shares(5.0)[0] > 0.9);

    network.download(2, 1);
    settle(&mut network);
    assert!(network.shares(5.0)[0] < 0.05);

    network.senders[0].priority = Priority::Foreground;
    settle(&mut network);
    assert!(network.shares(5.0)[0] > 0.4);
}

#[test]
fn a_longer_route_is_not_taken_for_a_queue_for_long() {
    let mut network = Network::new(10.0, 0.05, LinkRate::Auto);
    network.download(1, 4);
    settle(&mut network);

    network.rtt = 0.12;
    network.run(5.0);
    let shares = network.shares(120.0);
    assert!(sum(&shares) > 0.9, "{shares:?}");
}

#[test]
fn requests_that_bring_nothing_cannot_keep_the_link_idle() {
    let mut network = Network::new(2.0, 0.6, LinkRate::Auto);
    network.download(1, 2);
    settle(&mut network);

    let mut shares = Vec::new();
    for _ in 0..100 {
        network.senders.truncate(2);
        for _ in 0..10 {
            network.fetch(2, 0.0);
        }
        shares.push(sum(&network.shares(1.0)));
    }
    assert!(sum(&shares[40..]) / 60.0 > 0.8, "{shares:?}");
}
