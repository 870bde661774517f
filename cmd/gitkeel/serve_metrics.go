package main

import (
	"cmp"
	"context"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/gitkeel/gitkeel/wire"
)

// metrics counts requests for Prometheus. No label holds a client's text.
type metrics struct {
	handler                  http.Handler
	requests, objects, bytes *prometheus.CounterVec
	seconds                  *prometheus.HistogramVec
}

func newMetrics() *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return promauto.With(registry).NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return &metrics{
		handler:  promhttp.HandlerFor(registry, promhttp.HandlerOpts{}),
		requests: counter("gitkeel_requests_total", "Commands, by whether they were ok, shared or an error.", "command", "result"),
		objects:  counter("gitkeel_objects_total", "Objects sent or received.", "command"),
		bytes:    counter("gitkeel_bytes_total", "Bytes sent or received.", "command", "direction"),
		seconds: promauto.With(registry).NewHistogramVec(prometheus.HistogramOpts{
			Name: "gitkeel_request_seconds", Help: "Time that commands took.", Buckets: prometheus.ExponentialBuckets(0.00025, 4, 12),
		}, []string{"command"}),
	}
}

func (m *metrics) record(_ context.Context, r wire.Record) {
	command, result := cmp.Or(r.Command, "none"), "ok"
	if r.Err != nil {
		result = "error"
	} else if r.Shared {
		result = "shared"
	}
	m.requests.WithLabelValues(command, result).Inc()
	m.objects.WithLabelValues(command).Add(float64(r.Objects))
	m.bytes.WithLabelValues(command, "in").Add(float64(r.BytesIn))
	m.bytes.WithLabelValues(command, "out").Add(float64(r.BytesOut))
	m.seconds.WithLabelValues(command).Observe(r.Duration.Seconds())
}
