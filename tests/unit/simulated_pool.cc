#include "tests/unit/simulated_pool.h"

#include <algorithm>
#include <string>
#include <utility>

namespace pgkeel {
namespace {

Task<> SleepUntil(Loop& loop, TimePoint time) {
  Wakeup wakeup(loop);
  do {
    co_await wakeup.WaitUntil(time);
  } while (loop.Now() < time);
}

class PretendedConnection final : public PooledConnection {
 public:
  PretendedConnection(Loop& loop, PretendedDatabase& database)
      : loop_(loop), database_(database), id_(database.attempts.size()) {
    id_ = id_ * 1000 + ++database_.open;
  }
  ~PretendedConnection() override {  // NOLINT(bugprone-exception-escape)
    database_.closes.push_back(loop_.Now());
    database_.least_open = std::min(database_.least_open, --database_.open);
  }

  std::uint64_t id() const override { return id_; }
  const SessionFacts& facts() const override { return facts_; }
  bool ServerIsReadOnly() const override { return false; }
  const std::optional<Breakage>& breakage() const override { return breakage_; }
  bool clean() const override { return !breakage_; }
  const std::string& unreset_for() const override { return unreset_for_; }
  bool flying() const override { return false; }
  bool in_transaction() const override { return false; }
  bool TakeAnswered() override { return true; }
  std::size_t buffer_bytes() const override { return 0; }
  void set_listener(Wakeup* /*listener*/) override {}
  void Probe() override {}
  Task<std::optional<Breakage>> Ping(Loop& loop, const std::string& /*sql*/,
                                     Duration /*limit*/) override {
    co_await SleepUntil(loop, loop.Now() + 1ms);
    co_return breakage_;
  }
  Task<Restored> Restore(Loop& /*loop*/, Duration /*stall_timeout*/) override {
    co_return Restored::kBroken;
  }
  void Abandon() override { breakage_ = {.kind = Breakage::Kind::kAbandoned}; }

 private:
  Loop& loop_;
  PretendedDatabase& database_;
  std::uint64_t id_;
  SessionFacts facts_;
  std::string unreset_for_;
  std::optional<Breakage> breakage_;
};

}  // namespace

Task<Opened<PooledConnection>> PretendedDatabase::OpenForPool(SlotKey /*key*/, Goal /*goal*/,
                                                              std::function<void()> /*queued*/) {
  attempts.push_back(loop_.Now());
  co_await SleepUntil(loop_, loop_.Now() + 10ms);
  Opened<PooledConnection> opened;
  if (open < limit) {
    opened.connection = std::make_unique<PretendedConnection>(loop_, *this);
  } else {
    opened.error.cause = "refused";
  }
  co_return opened;
}

const Visit& SimulatedPoolTest::Add(const VisitPlan& plan) {
  loop_.Spawn(Pay(plan, visits_.emplace_back()));
  return visits_.back();
}

const Traffic& SimulatedPoolTest::AddTraffic(const VisitPlan& plan, int threads, Duration ends) {
  Traffic& traffic = traffic_.emplace_back();
  for (int i = 0; i < threads; ++i) loop_.Spawn(Repeat(plan, ends, traffic));
  return traffic;
}

void SimulatedPoolTest::List(const std::string& caller, const CallerTerms& terms) {
  config_.callers.listed[caller] = std::make_shared<const CallerTerms>(terms);
  config_.callers.reserved_connections += terms.reserved_connections;
  if (!terms.login.empty()) config_.callers.password_files[terms.login] = "";
}

void SimulatedPoolTest::At(Duration time, std::function<void()> action) {
  loop_.Spawn(Act(time, std::move(action)));
}

void SimulatedPoolTest::Run(Duration length) {
  Log log(config_.log);
  PoolManager pools(loop_, database_, config_, stats_, log);
  pools_ = &pools;
  loop_.Run(Main(length));
  pools_ = nullptr;
}

Task<> SimulatedPoolTest::Main(Duration length) {
  const std::optional<std::string> error = co_await pools_->Start();
  EXPECT_EQ(error, std::nullopt);
  co_await SleepUntil(loop_, start_ + length);
  const PretendedDatabase before_shutdown = database_;
  pools_->BeginShutdown("the test is over");
  co_await pools_->Close(loop_.Now());
  database_.closes = before_shutdown.closes;
  database_.least_open = before_shutdown.least_open;
}

Task<> SimulatedPoolTest::Act(Duration time, std::function<void()> action) {
  co_await SleepUntil(loop_, start_ + time);
  action();
}

Task<> SimulatedPoolTest::Repeat(VisitPlan plan, Duration ends, Traffic& traffic) {
  const Duration usual = plan.holds;
  while (plan.arrives < ends) {
    // Otherwise a caller's visits would all end at one instant, as real ones do not.
    plan.holds = usual * std::uniform_int_distribution(900, 1000)(random_) / 1000;
    Visit visit;
    co_await Pay(plan, visit, &traffic);
    const Duration now = Elapsed(loop_.Now());
    ++(visit.granted ? traffic.calls : traffic.refusals);
    traffic.held += now - visit.granted.value_or(now);
    traffic.longest_wait =
        std::max(traffic.longest_wait, visit.granted.value_or(now) - plan.arrives);
    plan.arrives = now + (visit.granted ? 200us : 10ms);
  }
}

Task<> SimulatedPoolTest::Pay(VisitPlan plan, Visit& visit, Traffic* traffic) {
  co_await SleepUntil(loop_, start_ + plan.arrives);
  const SharedTerms callers = config_.callers.For(plan.caller);
  Call call(loop_, {.caller = plan.caller, .terms = callers}, loop_.Now(), std::nullopt);
  call.WatchForStepCancel([] { return false; });
  const BudgetRequest request{.start = loop_.Now(), .timeout = plan.timeout, .long_lived = true};
  const Budget budget(config_.time, request);
  const LeaseTerms terms{
      .key = {.login = callers->login}, .context = plan.caller, .kind = plan.kind};
  Fallible<Lease> lease = co_await pools_->queue().Acquire(call, budget, terms);
  if (lease.ok()) {
    visit.granted = Elapsed(loop_.Now());
    visit.connection = lease->connection<PooledConnection>().id();
    lease->CountQuery();
    const bool takes_over =
        std::exchange(last_callers_[visit.connection], plan.caller) != plan.caller;
    if (traffic != nullptr) {
      traffic->most_held = std::max(traffic->most_held, ++traffic->holds_now);
      traffic->takeovers += takes_over ? 1 : 0;
    }
    const TimePoint until = loop_.Now() + plan.holds;
    while (plan.outdates_every && loop_.Now() < until) {
      lease->OutdatePool();
      co_await SleepUntil(loop_, loop_.Now() + *plan.outdates_every);
    }
    while (loop_.Now() < until && !call.interruption()) co_await call.wakeup().WaitUntil(until);
    if (traffic != nullptr) --traffic->holds_now;
    if (call.interruption()) visit.failure = call.InterruptionFailure();
  } else {
    visit.failure = lease.failure();
  }
  visit.ended = Elapsed(loop_.Now());
}

}  // namespace pgkeel
