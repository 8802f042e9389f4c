//! When the writes of a stream ran. The stream does not say, and `conflicts: latest` needs to know.

use super::master::Point;

/// Dates what is read from the backlog by the places that an earlier holder has recorded.
pub struct Timeline {
    /// Offsets with their times: where reading starts, and the last place that any holder reached.
    start: (u64, u64),
    reached: (u64, u64),
    /// The stream's end when it was joined. What follows is read as it happens.
    joined: u64,
}

impl Timeline {
    pub fn new(from: &Point, reached: Option<&Point>, joined: u64) -> Self {
        let reached = reached.filter(|it| it.offset > from.offset && it.time > from.time);
        let [start, reached] = [from, reached.unwrap_or(from)].map(|it| (it.offset, it.time));
        Self {
            start,
            reached,
            joined,
        }
    }

    /// Between two known places, writes are taken to be evenly spread. Those that no holder saw
    /// are dated to when the last one stopped: unless they bypass the proxies, they ran about then.
    pub fn time_at(&self, offset: u64, now: u64) -> u64 {
        let ((first, since), (last, until)) = (self.start, self.reached);
        if offset > self.joined || since == 0 {
            now
        } else if offset >= last {
            until.min(now)
        } else {
            let share = offset.saturating_sub(first) as f64 / (last - first) as f64;
            (since + ((until - since) as f64 * share) as u64).min(now)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(offset: u64, time: u64) -> Point {
        Point {
            offset,
            time,
            ..Point::default()
        }
    }

    #[test]
    fn a_backlog_is_dated_by_the_known_places_and_the_rest_by_the_clock() {
        let timeline = Timeline::new(&point(100, 1000), Some(&point(200, 2000)), 300);
        let times = [150, 200, 300, 301].map(|offset| timeline.time_at(offset, 9000));
        assert_eq!(times, [1500, 2000, 2000, 9000]);
    }

    #[test]
    fn a_place_without_a_time_dates_nothing() {
        let timeline = Timeline::new(&point(100, 0), None, 300);
        assert_eq!(timeline.time_at(150, 9000), 9000);
    }
}
