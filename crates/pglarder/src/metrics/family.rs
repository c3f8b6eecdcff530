//! Registers a metric, and hands out its series.

use prometheus::core::{Atomic, Collector, GenericCounter, GenericGauge};
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec};
use prometheus::{Opts, Registry, Result};

pub(super) struct Families(pub(super) Registry);

impl Families {
    pub(super) fn counter<P: Atomic + 'static>(&self, name: &str, help: &str) -> Result<GenericCounter<P>> {
        self.register(GenericCounter::with_opts(options(name, help))?)
    }

    pub(super) fn counters<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = [&'a str; N]>,
    ) -> Result<Vec<IntCounter>> {
        let family = self.register(IntCounterVec::new(options(name, help), &labels)?)?;
        series.into_iter().map(|values| family.get_metric_with_label_values(&values)).collect()
    }

    pub(super) fn gauge<P: Atomic + 'static>(&self, name: &str, help: &str) -> Result<GenericGauge<P>> {
        self.register(GenericGauge::with_opts(options(name, help))?)
    }

    pub(super) fn gauges(&self, name: &str, help: &str, label: &str, values: &[&str]) -> Result<Vec<IntGauge>> {
        let family = self.register(IntGaugeVec::new(options(name, help), &[label])?)?;
        values.iter().map(|value| family.get_metric_with_label_values(&[value])).collect()
    }

    pub(super) fn histogram(&self, name: &str, help: &str, buckets: &[f64]) -> Result<Histogram> {
        self.register(Histogram::with_opts(HistogramOpts::from(options(name, help)).buckets(buckets.to_vec()))?)
    }

    pub(super) fn histograms(
        &self,
        name: &str,
        help: &str,
        buckets: &[f64],
        label: &str,
        values: &[&str],
    ) -> Result<Vec<Histogram>> {
        let options = HistogramOpts::from(options(name, help)).buckets(buckets.to_vec());
        let family = self.register(HistogramVec::new(options, &[label])?)?;
        values.iter().map(|value| family.get_metric_with_label_values(&[value])).collect()
    }

    fn register<C: Collector + Clone + 'static>(&self, collector: C) -> Result<C> {
        self.0.register(Box::new(collector.clone()))?;
        Ok(collector)
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("pglarder")
}
