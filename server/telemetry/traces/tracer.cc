#include "server/telemetry/traces/tracer.h"

#include <algorithm>
#include <cmath>
#include <condition_variable>
#include <deque>
#include <iterator>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "server/telemetry/traces/collector.h"

namespace pgkeel {
namespace {

constexpr Duration kFirstExportPause = 1s;

// Replicas must not repeat each other's ids, so one word of seed is too little.
std::mt19937_64 WellSeeded() {
  std::random_device device;
  std::seed_seq seed{device(), device(), device(), device(), device(), device()};
  return std::mt19937_64(seed);
}

}  // namespace

class Tracer::Sender {
 public:
  Sender(TraceConfig config, std::string database, SharedStats& stats, Log& log)
      : config_(std::move(config)),
        database_(std::move(database)),
        stats_(stats),
        log_(log),
        collector_(config_),
        thread_([this](const std::stop_token& stop) { Run(stop); }) {}

  void Add(Span span) {
    std::unique_lock lock(mutex_);
    if (queue_.size() >= config_.max_queue) {
      lock.unlock();
      Count(0, 1);
      return;
    }
    queue_.push_back(std::move(span));
    if (queue_.size() == config_.max_batch) changed_.notify_all();
  }

  void Flush(TimePoint limit) {
    std::unique_lock lock(mutex_);
    flushing_ = true;
    changed_.notify_all();
    changed_.wait_until(lock, limit, [this] { return queue_.empty() && !sending_; });
  }

 private:
  void Run(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      const std::vector<Span> batch = AwaitBatch(stop);
      if (!batch.empty()) Export(batch, stop);
    }
  }

  std::vector<Span> AwaitBatch(const std::stop_token& stop) {
    std::unique_lock lock(mutex_);
    sending_ = false;
    changed_.notify_all();
    changed_.wait_for(lock, stop, config_.delay,
                      [this] { return queue_.size() >= (flushing_ ? 1 : config_.max_batch); });
    const auto end = std::next(queue_.begin(), std::min(queue_.size(), config_.max_batch));
    std::vector<Span> batch(std::move_iterator(queue_.begin()), std::move_iterator(end));
    queue_.erase(queue_.begin(), end);
    sending_ = !batch.empty();
    return batch;
  }

  void Export(const std::vector<Span>& batch, const std::stop_token& stop) {
    const std::string request = EncodeSpans(batch, config_, database_);
    const TimePoint limit = Clock::now() + config_.timeout;
    Collector::Answer answer = collector_.Send(request, config_.timeout, stop);
    for (Duration pause = kFirstExportPause; answer.may_pass && Clock::now() + pause < limit;
         pause *= 2) {
      std::unique_lock lock(mutex_);
      if (changed_.wait_for(lock, stop, pause, [this] { return flushing_; })) break;
      if (stop.stop_requested()) return;
      lock.unlock();
      answer = collector_.Send(request, limit - Clock::now(), stop);
    }
    const std::size_t lost = answer.problem.empty()
                                 ? std::min(RejectedSpans(answer.response), batch.size())
                                 : batch.size();
    Count(batch.size() - lost, lost);
    if (lost == 0) return;
    log_.Warn("trace_export_failed",
              "Spans did not reach the collector: " +
                  (answer.problem.empty() ? "it rejected them" : answer.problem),
              {{"spans", lost}});
  }

  void Count(std::size_t exported, std::size_t dropped) {
    stats_.Update([&](Snapshot& now) {
      now.spans_exported += exported;
      now.spans_dropped += dropped;
    });
  }

  const TraceConfig config_;
  const std::string database_;
  SharedStats& stats_;
  Log& log_;
  Collector collector_;
  std::mutex mutex_;  // guards the next three
  std::deque<Span> queue_;
  bool sending_ = false;
  bool flushing_ = false;
  std::condition_variable_any changed_;
  std::jthread thread_;
};

Tracer::Tracer(const TraceConfig& config, std::string database, SharedStats& stats, Log& log)
    : config_(config), random_(WellSeeded()) {
  if (!config.url.empty())
    sender_ = std::make_unique<Sender>(config, std::move(database), stats, log);
}

Tracer::~Tracer() = default;

Trace Tracer::NewTrace() {
  if (sender_ == nullptr) return {};
  const Trace trace{.high = random_(), .low = random_()};
  return Samples(trace) ? trace : Trace();
}

bool Tracer::Samples(const Trace& trace) const {
  if (sender_ == nullptr || !trace.known()) return false;
  if (trace.parent != 0 && config_.follows_parent) return trace.sampled;
  // As the SDKs for Go and Python decide, so that they keep the same traces at the same ratio.
  return config_.ratio >= 1 || std::ldexp(static_cast<double>(trace.low), -64) < config_.ratio;
}

void Tracer::Add(Span span) {
  span.id = std::max<std::uint64_t>(random_(), 1);
  sender_->Add(std::move(span));
}

void Tracer::Flush(TimePoint limit) {
  if (sender_ != nullptr) sender_->Flush(limit);
}

}  // namespace pgkeel
