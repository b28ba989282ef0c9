//! What one holder has spent of a quota.

use jiff::civil::Date;
use parking_lot::Mutex;

#[derive(Default)]
pub struct Spent(Mutex<State>);

#[derive(Default)]
struct State {
    balance: Balance,
    written: Balance,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// The last on which anything was spent.
    pub day: Date,
    pub in_day: u64,
    pub in_month: u64,
}

impl Balance {
    /// A clock that is set back gives nothing back.
    fn on(self, today: Date) -> Self {
        // One that was far ahead must not hold a quota until that day comes again.
        let is_just_ahead = today.tomorrow().is_ok_and(|tomorrow| tomorrow == self.day);
        if today == self.day || is_just_ahead {
            return self;
        }
        let is_same_month = today.first_of_month() == self.day.first_of_month();
        Self {
            day: today,
            in_day: 0,
            in_month: if is_same_month { self.in_month } else { 0 },
        }
    }
}

impl Spent {
    pub(super) fn restored(balance: Balance) -> Self {
        Self(Mutex::new(State {
            balance,
            written: balance,
        }))
    }

    pub fn add(&self, bytes: u64, today: Date) {
        let balance = &mut self.0.lock().balance;
        *balance = balance.on(today);
        balance.in_day += bytes;
        balance.in_month += bytes;
    }

    pub fn balance(&self, today: Date) -> Balance {
        self.0.lock().balance.on(today)
    }

    pub(super) fn unwritten(&self) -> Option<Balance> {
        let state = self.0.lock();
        (state.balance != state.written).then_some(state.balance)
    }

    pub(super) fn note_written(&self, balance: Balance) {
        self.0.lock().written = balance;
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn a_day_and_a_month_each_begin_at_zero() {
        let spent = Spent::default();
        spent.add(5, date(2024, 1, 30));
        spent.add(2, date(2024, 1, 31));
        let on = |month, day| {
            let balance = spent.balance(date(2024, month, day));
            (balance.in_day, balance.in_month)
        };

        assert_eq!([on(1, 31), on(1, 30), on(2, 1)], [(2, 7), (2, 7), (0, 0)]);
    }
}
