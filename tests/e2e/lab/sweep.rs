//! `lab sweep`.

use super::*;

#[test]
fn a_sweep_runs_each_value_and_plots_it_with_its_interval() -> Result {
    require_root();
    let out = tempfile::tempdir()?;
    let mut command = lab("sweep border delay 8ms,1ms --routers 1 --moves 3 --out .");
    let table = expect(0, command.current_dir(&out).output()?);
    assert_eq!(table.matches("3/3").count(), 4, "{table}");

    let csv = fs::read_to_string(out.path().join("sweep.csv"))?;
    let rows: Vec<Vec<&str>> = csv
        .lines()
        .skip(1)
        .map(|line| line.split(',').collect())
        .collect();
    let points: Vec<_> = rows.iter().map(|row| [row[2], row[3], row[6]]).collect();
    assert_eq!(
        points,
        [
            ["pubsub", "1", "4"],
            ["pubsub", "8", "32"],
            ["smr", "1", "10"],
            ["smr", "8", "80"]
        ]
    );
    for row in &rows {
        let ideal_low_median_high =
            [6, 8, 7, 9].map(|column| row[column].parse::<f64>().expect("a time"));
        assert!(ideal_low_median_high.is_sorted(), "{row:?}");
    }
    let plot = fs::read_to_string(out.path().join("1-host-p50.svg"))?;
    assert!(plot.contains("Link delay (ms)") && plot.matches("<circle").count() == 4);
    assert!(out.path().join("8/report.html").exists());
    Ok(())
}

#[test]
fn a_value_that_does_not_fit_is_refused_before_anything_runs() -> Result {
    for (arguments, words) in [
        ("mobility delay 1ms,5", "with its unit"),
        ("mobility routers 2,251", "from 1 to 250"),
        ("mobility loss 0.1", "100%"),
        ("mobility rate 10", "no crowd"),
        ("churn rate 10,20000", "more than `hosts`"),
    ] {
        let error = expect(1, lab(&format!("sweep {arguments}")).output()?);
        assert!(error.contains(words), "{error}");
    }
    Ok(())
}
