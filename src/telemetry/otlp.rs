//! Traces and metrics for an OpenTelemetry collector.
//!
//! A span is made after its decision and put on a bounded queue. Sending has threads of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use opentelemetry::metrics::{AsyncInstrument, Histogram, MeterProvider};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{Span, SpanKind, Status, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::{
    MetricExporter, Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use prometheus::proto::MetricFamily;

use super::Record;
use super::collector::{Collector, Signal, variable};
use super::metrics::{DURATION, DURATION_BUCKETS};
use crate::reply::clip;

const NAME: &str = "portcullis";
const LAST_CHANCE: Duration = Duration::from_secs(2);

pub struct Otlp {
    traces: Option<(SdkTracerProvider, SdkTracer)>,
    metrics: Option<(SdkMeterProvider, Histogram<f64>)>,
}

impl Otlp {
    /// `None` unless the file or the `OTEL_*` variables name a collector.
    pub fn start(configured: Option<&str>) -> anyhow::Result<Option<Self>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let otlp = {
            let _inside = runtime.enter();
            let traces = || Signal("TRACES").collector(configured)?.map(traces).transpose();
            let metrics = || Signal("METRICS").collector(configured)?.map(metrics).transpose();
            Self {
                traces: traces().context("cannot send traces by OTLP")?,
                metrics: metrics().context("cannot send metrics by OTLP")?,
            }
        };
        if otlp.traces.is_none() && otlp.metrics.is_none() {
            return Ok(None);
        }
        std::thread::Builder::new()
            .name("otlp".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(Some(otlp))
    }

    pub fn record(&self, record: &Record<'_>) {
        if let Some((_, duration)) = &self.metrics {
            duration.record(record.duration.as_secs_f64(), &[]);
        }
        let Some((_, tracer)) = &self.traces else { return };
        let builder = tracer.span_builder("Check").with_kind(SpanKind::Server).with_start_time(record.time);
        let mut span = builder.start_with_context(tracer, &parent(record));
        if span.is_recording() {
            span.set_attributes(attributes(record));
            if record.status >= 500 {
                span.set_status(Status::error(record.reason));
            }
        }
        span.end_with_timestamp(record.time + record.duration);
    }

    /// Mirrors the Prometheus counters and gauges, which spares each request a second count.
    pub fn observe(
        &self,
        descriptions: &[(String, String)],
        gather: impl Fn() -> Vec<MetricFamily> + Send + Sync + 'static,
    ) {
        let Some((provider, _)) = &self.metrics else { return };
        let (meter, gather) = (provider.meter(NAME), Arc::new(gather));
        for (name, help) in descriptions.iter().filter(|(name, _)| name != DURATION).cloned() {
            let (gather, wanted, is_counter) = (gather.clone(), name.clone(), name.ends_with("_total"));
            let report = move |instrument: &dyn AsyncInstrument<f64>| {
                for series in gather()
                    .iter()
                    .filter(|family| family.name() == wanted)
                    .flat_map(MetricFamily::get_metric)
                {
                    let labels = series.get_label().iter();
                    let labels: Vec<_> = labels
                        .map(|label| KeyValue::new(label.name().to_owned(), label.value().to_owned()))
                        .collect();
                    let value = if is_counter {
                        series.get_counter().get_value()
                    } else {
                        series.get_gauge().get_value()
                    };
                    instrument.observe(value, &labels);
                }
            };
            if is_counter {
                meter.f64_observable_counter(name).with_description(help).with_callback(report).build();
            } else {
                meter.f64_observable_gauge(name).with_description(help).with_callback(report).build();
            }
        }
    }

    pub fn flush(&self) {
        if let Some((provider, _)) = &self.traces {
            provider.shutdown_with_timeout(LAST_CHANCE).ok();
        }
        if let Some((provider, _)) = &self.metrics {
            provider.shutdown_with_timeout(LAST_CHANCE).ok();
        }
    }
}

/// The builders of the two signals have the same methods, and no trait in common.
macro_rules! exporter {
    ($builder:expr, $collector:expr) => {
        match $collector {
            Collector::Grpc(channel) => $builder.with_tonic().with_channel(channel).build(),
            Collector::Http { url, client } => $builder
                .with_http()
                .with_protocol(Protocol::HttpBinary)
                .with_endpoint(url)
                .with_http_client(client)
                .build(),
        }
    };
}

fn resource() -> Resource {
    let is_named = variable("OTEL_SERVICE_NAME").is_some()
        || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|list| list.contains("service.name="));
    let builder =
        Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    if is_named { builder } else { builder.with_service_name(NAME) }.build()
}

fn traces(collector: Collector) -> anyhow::Result<(SdkTracerProvider, SdkTracer)> {
    let exporter = exporter!(SpanExporter::builder(), collector)?;
    let provider =
        SdkTracerProvider::builder().with_resource(resource()).with_batch_exporter(exporter).build();
    Ok((provider.clone(), provider.tracer(NAME)))
}

fn metrics(collector: Collector) -> anyhow::Result<(SdkMeterProvider, Histogram<f64>)> {
    let exporter = exporter!(MetricExporter::builder(), collector)?;
    let provider =
        SdkMeterProvider::builder().with_resource(resource()).with_periodic_exporter(exporter).build();
    let duration =
        provider.meter(NAME).f64_histogram(DURATION).with_boundaries(DURATION_BUCKETS.into()).build();
    Ok((provider, duration))
}

/// A tracing Envoy names its own span on the call, and leaves the request's header as the client sent it.
fn parent(record: &Record<'_>) -> Context {
    let header = record.request.trace_parent.or_else(|| record.request.headers.first("traceparent"));
    let carrier: HashMap<_, _> =
        header.map(|header| ("traceparent".to_owned(), header.to_owned())).into_iter().collect();
    TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier)
}

/// Neither the user nor the query: traces are read more widely than the decision log.
fn attributes(record: &Record<'_>) -> impl Iterator<Item = KeyValue> {
    let texts = [
        ("http.request.method", Some(record.request.method)),
        ("server.address", Some(record.request.authority)),
        ("url.path", Some(record.request.bare_path())),
        ("portcullis.binding", record.binding),
        ("portcullis.policy", record.policy),
        ("portcullis.reason", Some(record.reason)),
    ];
    let texts =
        texts.into_iter().filter_map(|(key, text)| Some(KeyValue::new(key, clip(text?, 300).into_owned())));
    texts.chain([KeyValue::new("portcullis.status", i64::from(record.status))])
}
