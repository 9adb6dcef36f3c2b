//! One line for each router in each move. Every field is a number or one of the lab's own words.

use super::results::Report;
use crate::scenario::router_name;

const HEADER: &str = "step,kind,mode,move,move_converged,observed_ms,control_messages,\
    control_messages_lost,router,role,detected_ms,registered_ms,converged_ms,first_packet_ms,\
    outage_ms,sent,lost,duplicated,reordered,ideal_converged_ms,ideal_first_packet_ms,\
    ideal_outage_ms,ideal_lost,stale_ms,ideal_stale_ms\n";
const SENDER_FIELDS: usize = 13;

pub fn samples(report: &Report) -> String {
    let mut text = HEADER.to_owned();
    for series in report.series.iter().map(|summarised| &summarised.series) {
        for (number, outcome) in (1..).zip(&series.moves) {
            let common = format!(
                "{},{},{},{number},{},{},{},{}",
                series.step,
                series.kind,
                series.mode,
                outcome.converged,
                outcome.observed_ms,
                outcome.messages.total(),
                outcome.messages.lost,
            );
            for sender in &outcome.senders {
                let ideal = sender.ideal;
                let own: [_; SENDER_FIELDS] = [
                    sender.detected_ms,
                    sender.registered_ms,
                    sender.converged_ms,
                    sender.first_packet_ms,
                    sender.outage_ms,
                    Some(sender.sent as f64),
                    Some(sender.lost as f64),
                    Some(sender.duplicated as f64),
                    Some(sender.reordered as f64),
                    ideal.converged_ms,
                    ideal.first_packet_ms,
                    ideal.outage_ms,
                    ideal.lost,
                ];
                text += &format!("{common},{},sender{},,\n", sender.router, fields(&own));
            }
            for idle in &outcome.idle {
                let (blank, own) = (
                    fields(&[None; SENDER_FIELDS]),
                    fields(&[idle.stale_ms, idle.ideal_ms]),
                );
                text += &format!("{common},{},idle{blank}{own}\n", idle.router);
            }
        }
    }
    text
}

/// One line for each router and each announcement of a crowd.
pub fn crowds(report: &Report) -> String {
    let mut text =
        "step,kind,mode,move,host,router,announced_ms,converged_ms,ideal_converged_ms\n".to_owned();
    for series in report.series.iter().map(|summarised| &summarised.series) {
        for (number, crowd) in (1..).zip(series.crowds()) {
            let common = format!("{},{},{},{number}", series.step, series.kind, series.mode);
            for sample in &crowd.samples {
                let own = fields(&[
                    Some(sample.announced_ms),
                    sample.converged_ms,
                    sample.ideal_ms,
                ]);
                text += &format!(
                    "{common},{},{}{own}\n",
                    sample.host,
                    router_name(sample.router)
                );
            }
        }
    }
    text
}

pub fn fields(values: &[Option<f64>]) -> String {
    let field = |value: &Option<f64>| value.map_or(",".into(), |value| format!(",{value}"));
    values.iter().map(field).collect()
}
