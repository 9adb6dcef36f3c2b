# From the results.json of every scenario to the tables of docs/guides/lab.md.

def number: if . == null then "never" elif . >= 100 then round else (. * 10 | round) / 10 end;
def figure(measure; column): (.summary[] | select(.measure == measure) | .[column] | number) // "";
def row(cells): "| \([cells | tostring] | join(" | ")) |";
def header(titles): "", row(titles), "|\([titles | "---"] | join("|"))|";
def series: .[] | .name as $name | .series[] | .name = "`\($name)`";
def converged: (.moves | length) as $all | if .converged == $all then $all else "\(.converged) of \($all)" end;
def megabytes: [first, .[(length - 1) / 2 | floor], last | . / 1e6 | number | tostring] | join(", ");

(first.machine | "\nFrom a \(.build) build on \(.cores) cores (\(.processor), Linux \(.kernel)), which all the daemons share."),

header("Scenario", "Move", "Mode", "Moves", "p50", "p95", "p99", "Ideal", "Last ITR, p50", "Outage, p50", "Idle ITR, p50", "Messages", "Delay achieved, p99"),
(series | select(.moves[0].crowd == null) | row(
    .name, .kind, .mode, converged,
    figure("convergence_ms"; "p50", "p95", "p99", "ideal"),
    figure("last_itr_ms"; "p50"),
    figure("outage_ms"; "p50"),
    (figure("idle_stale_ms"; "p50") | if . == "never" then "stale" else . end),
    figure("control_messages"; "p50"),
    figure("path_delay_ms"; "p99")
)),

header("Scenario", "Announcements", "A second", "Missed", "p50", "p95", "p99", "Ideal", "All known, after the last", "Memory in MB: start, halfway, end"),
(series | select(.moves[0].crowd) | row(
    .name, .moves[0].crowd.announcements,
    figure("rate"; "p50"),
    figure("missed"; "max"),
    figure("convergence_ms"; "p50", "p95", "p99", "ideal"),
    figure("after_last_ms"; "p50"),
    ([.moves[0].crowd.memory[] | select(.node | IN("map-server", "home1", "router1"))
        | "\(.node) \(.resident_bytes | megabytes)"] | join("; "))
)),
""
