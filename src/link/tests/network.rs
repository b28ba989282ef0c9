//! Senders that probe as TCP does, a drop-tail queue and a pacer, in virtual time.

use std::collections::VecDeque;

use crate::base::bit_rate::LinkRate;
use crate::link::messages::{INITIAL_WINDOW, SEGMENT};
use crate::link::{Pacer, Priority, Rate, Sample, Seconds};

const STEP: Seconds = 0.002;
const STEPS_PER_TICK: u32 = 10;

pub struct Network {
    pub pacer: Pacer,
    pub rate: Rate,
    pub rtt: Seconds,
    pub senders: Vec<Sender>,
    pub now: Seconds,
    /// The queue holds this much, at the link's rate.
    buffer: Seconds,
    drained_at: Seconds,
    pub was_paced: bool,
}

pub struct Sender {
    client: u8,
    pub priority: Priority,
    /// What its origin can produce.
    pub supply: Rate,
    left: f64,
    began: Seconds,
    least_rtt: Seconds,
    congestion_window: f64,
    last_loss: Option<Seconds>,
    next_send: Seconds,
    /// As the receiver advertises it now, and as the sender has heard.
    window: f64,
    heard_window: f64,
    to_receiver: VecDeque<Packet>,
    to_sender: VecDeque<Packet>,
    last_arrival: Option<Packet>,
    pub arrived: f64,
    reported: f64,
}

#[derive(Clone, Copy)]
struct Packet {
    due: Seconds,
    rtt: Seconds,
    is_lost: bool,
    window: f64,
}

impl Network {
    pub fn new(megabits: f64, rtt: Seconds, setting: LinkRate) -> Self {
        Self {
            pacer: Pacer::new(setting),
            rate: megabits * 125_000.0 * 0.96,
            rtt,
            senders: Vec::new(),
            now: 0.0,
            buffer: rtt.max(0.05),
            drained_at: 0.0,
            was_paced: false,
        }
    }

    /// A request for this many bytes goes out now.
    pub fn fetch(&mut self, client: u8, bytes: f64) -> &mut Sender {
        let least_rtt = self.rtt + self.queue_delay();
        self.senders.push_mut(Sender {
            client,
            priority: Priority::Foreground,
            supply: f64::INFINITY,
            left: bytes,
            began: self.now,
            least_rtt,
            congestion_window: INITIAL_WINDOW,
            last_loss: None,
            next_send: self.now + self.rtt / 2.0,
            window: f64::INFINITY,
            heard_window: f64::INFINITY,
            to_receiver: VecDeque::new(),
            to_sender: VecDeque::new(),
            last_arrival: None,
            arrived: 0.0,
            reported: 0.0,
        })
    }

    pub fn download(&mut self, client: u8, connections: usize) {
        for _ in 0..connections {
            self.fetch(client, f64::INFINITY);
        }
    }

    pub fn queue_delay(&self) -> Seconds {
        (self.drained_at - self.now).max(0.0)
    }

    /// Gives the mean of the queueing delay.
    pub fn run(&mut self, seconds: Seconds) -> Seconds {
        let ticks = (seconds / STEP) as u32 / STEPS_PER_TICK;
        let mut delays = 0.0;
        for _ in 0..ticks {
            for _ in 0..STEPS_PER_TICK {
                self.step();
            }
            self.tick();
            delays += self.queue_delay();
        }
        delays / f64::from(ticks)
    }

    /// Runs on, and gives each sender's share of the link.
    pub fn shares(&mut self, seconds: Seconds) -> Vec<f64> {
        let before: Vec<f64> = self.senders.iter().map(|sender| sender.arrived).collect();
        self.run(seconds);
        let moved = self
            .senders
            .iter()
            .zip(before)
            .map(|(sender, before)| sender.arrived - before);
        moved.map(|bytes| bytes / seconds / self.rate).collect()
    }

    /// The time that a page and two waves of parts take, each over new connections.
    pub fn load_page(&mut self, client: u8) -> Seconds {
        let began = self.now;
        for parts in [1, 6, 6] {
            let first = self.senders.len();
            for _ in 0..parts {
                self.fetch(client, 30_000.0);
            }
            while !self.senders[first..].iter().all(Sender::is_done) {
                self.run(0.021);
            }
            self.senders.truncate(first);
        }
        self.now - began
    }

    fn step(&mut self) {
        self.now += STEP;
        let Self { now, rtt, .. } = *self;
        for sender in &mut self.senders {
            sender.deliver(now, rtt);
            while sender.wants_to_send(now) {
                let waits = (self.drained_at - now).max(0.0);
                let is_lost = waits > self.buffer;
                if !is_lost {
                    self.drained_at = now + waits + SEGMENT / self.rate;
                    sender.left -= SEGMENT;
                }
                sender.next_send = sender.next_send.max(now - STEP) + SEGMENT / sender.supply;
                sender.to_receiver.push_back(Packet {
                    due: self.drained_at + rtt / 2.0,
                    rtt: self.drained_at - now + rtt,
                    is_lost,
                    window: 0.0,
                });
            }
        }
    }

    fn tick(&mut self) {
        let now = self.now;
        let mut samples = Vec::new();
        for (id, sender) in (0..).zip(&mut self.senders) {
            let arrived = sender.arrived - std::mem::replace(&mut sender.reported, sender.arrived);
            samples.push(Sample {
                id: id << 32 | (sender.began / STEP) as u64,
                client: [10, 0, 0, sender.client].into(),
                priority: sender.priority,
                arrived: arrived as u64,
                backlog: 0,
                announced: 0,
                is_new: sender.arrived == 0.0,
                since_sent: now - sender.began,
                since_arrived: now
                    - sender
                        .last_arrival
                        .map_or(sender.began, |packet| packet.due),
                least_rtt: Some(sender.least_rtt),
                rtt: sender.last_arrival.map(|packet| packet.rtt),
            });
        }
        let allowances = self.pacer.tick(STEP * f64::from(STEPS_PER_TICK), &samples);
        for (sender, allowance) in self.senders.iter_mut().zip(allowances) {
            assert!(
                allowance
                    .is_none_or(|allowance| allowance.rate > 0.0 && allowance.rate.is_finite())
            );
            sender.window = allowance.map_or(f64::INFINITY, |allowance| allowance.window as f64);
            self.was_paced |= allowance.is_some();
        }
    }
}

impl Sender {
    fn is_done(&self) -> bool {
        self.left <= 0.0 && self.to_receiver.is_empty()
    }

    fn wants_to_send(&self, now: Seconds) -> bool {
        let in_flight = (self.to_receiver.len() + self.to_sender.len()) as f64 * SEGMENT;
        self.left > 0.0
            && now >= self.next_send
            && in_flight + SEGMENT <= self.congestion_window.min(self.heard_window)
    }

    fn deliver(&mut self, now: Seconds, rtt: Seconds) {
        while let Some(packet) = self.to_receiver.pop_front_if(|packet| packet.due <= now) {
            if !packet.is_lost {
                self.arrived += SEGMENT;
                self.last_arrival = Some(packet);
            }
            self.to_sender.push_back(Packet {
                due: packet.due + rtt / 2.0,
                window: self.window,
                ..packet
            });
        }
        while let Some(ack) = self.to_sender.pop_front_if(|ack| ack.due <= now) {
            self.heard_window = ack.window;
            let window = self.congestion_window;
            let is_window_used = window <= ack.window && self.supply * ack.rtt >= window / 2.0;
            self.congestion_window = match self.last_loss {
                Some(last) if ack.is_lost && now - last < ack.rtt => window,
                _ if ack.is_lost => {
                    self.last_loss = Some(now);
                    (0.7 * window).max(2.0 * SEGMENT)
                }
                _ if !is_window_used => window,
                None => window + SEGMENT,
                // Between Reno and CUBIC.
                Some(_) => window + SEGMENT * (SEGMENT / window).max(0.05),
            };
        }
    }
}
