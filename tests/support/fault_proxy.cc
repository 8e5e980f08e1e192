#include "tests/support/fault_proxy.h"

#include <poll.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <functional>
#include <future>
#include <list>
#include <mutex>
#include <stdexcept>
#include <thread>
#include <utility>

#include "tests/support/loopback.h"
#include "tests/support/proxy_link.h"
#include "tests/support/proxy_plan.h"

namespace pgkeel::test {
namespace {

struct ProxyState {
  void SetFrozen(bool frozen) {
    for (ProxyLink& link : links) link.set_frozen(frozen);
  }

  int target_port = 0;
  bool freeze_new = false;
  bool stopping = false;
  Descriptor listener;
  ProxyPlan plan;
  std::list<ProxyLink> links;
};

}  // namespace

// The thread that owns the sockets. Everything else reaches them through Do().
class FaultProxy::Loop {
 public:
  Loop() : thread_([this] { Run(); }) {}
  Loop(const Loop&) = delete;
  Loop& operator=(const Loop&) = delete;

  ~Loop() {
    Do([](ProxyState& state) { state.stopping = true; });
    thread_.join();
  }

  int port() const { return port_.number(); }

  // Runs `work` on the loop and waits for it.
  void Do(std::function<void(ProxyState&)> work) {
    Task task(std::move(work));
    std::future<void> done = task.get_future();
    {
      const std::lock_guard lock(mutex_);
      tasks_.push_back(std::move(task));
    }
    eventfd_write(wake_.get(), 1);
    done.get();
  }

 private:
  using Task = std::packaged_task<void(ProxyState&)>;
  using Clock = std::chrono::steady_clock;

  void Run() {
    while (!state_.stopping) {
      Sleep();
      // Traffic first, so that a task sees whatever was sent before it was asked for.
      AcceptAll();
      for (ProxyLink& link : state_.links) link.Advance(Clock::now());
      RunTasks();
      state_.links.remove_if([](const ProxyLink& link) { return link.closed(); });
    }
  }

  void Sleep() {
    std::vector<pollfd> sockets = {{.fd = wake_.get(), .events = POLLIN},
                                   {.fd = state_.listener.get(), .events = POLLIN}};
    const auto now = Clock::now();
    auto wake = now + std::chrono::seconds(1);
    for (ProxyLink& link : state_.links) wake = std::min(wake, link.Watch(now, sockets));
    const auto wait = std::chrono::ceil<std::chrono::milliseconds>(std::max(wake, now) - now);
    poll(sockets.data(), sockets.size(), static_cast<int>(wait.count()));
  }

  void AcceptAll() {
    while (state_.listener) {
      Descriptor client = AcceptFrom(state_.listener);
      if (!client) return;
      ++state_.plan.counters.connections;
      state_.links.emplace_back(std::move(client), state_.target_port, state_.plan)
          .set_frozen(state_.freeze_new);
    }
  }

  void RunTasks() {
    eventfd_t count = 0;
    eventfd_read(wake_.get(), &count);
    const std::lock_guard lock(mutex_);
    for (Task& task : tasks_) task(state_);
    tasks_.clear();
  }

  ReservedPort port_;
  Descriptor wake_{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  ProxyState state_;
  std::mutex mutex_;
  std::vector<Task> tasks_;
  std::thread thread_;
};

FaultProxy::FaultProxy(int target_port) : loop_(std::make_unique<Loop>()) {
  Retarget(target_port);
  Accept();
}

FaultProxy::~FaultProxy() = default;

int FaultProxy::port() const { return loop_->port(); }

void FaultProxy::Refuse() {
  loop_->Do([](ProxyState& state) { state.listener.Close(); });
}

void FaultProxy::Accept() {
  loop_->Do([this](ProxyState& state) {
    if (!state.listener) state.listener = ListenOn(port());
    if (!state.listener) throw std::runtime_error("the proxy cannot listen");
  });
}

void FaultProxy::ResetAll() {
  loop_->Do([](ProxyState& state) {
    for (ProxyLink& link : state.links) link.Reset();
  });
}

void FaultProxy::Retarget(int target_port) {
  loop_->Do([&](ProxyState& state) { state.target_port = target_port; });
}

void FaultProxy::Freeze() {
  loop_->Do([](ProxyState& state) {
    state.freeze_new = true;
    state.SetFrozen(true);
  });
}

void FaultProxy::FreezeExisting() {
  loop_->Do([](ProxyState& state) { state.SetFrozen(true); });
}

void FaultProxy::FreezeNew() {
  loop_->Do([](ProxyState& state) { state.freeze_new = true; });
}

void FaultProxy::FreezeCancels() {
  loop_->Do([](ProxyState& state) { state.plan.freeze_cancels = true; });
}

void FaultProxy::ThawNew() {
  loop_->Do([](ProxyState& state) { state.freeze_new = false; });
}

void FaultProxy::Thaw() {
  loop_->Do([](ProxyState& state) {
    state.freeze_new = false;
    state.plan.freeze_cancels = false;
    state.SetFrozen(false);
  });
}

void FaultProxy::Delay(Direction direction, std::chrono::nanoseconds delay) {
  loop_->Do([&](ProxyState& state) { state.plan.delay[direction] = delay; });
}

void FaultProxy::DelayCancels(std::chrono::nanoseconds delay) {
  loop_->Do([&](ProxyState& state) { state.plan.cancel_delay = delay; });
}

void FaultProxy::Arm(const FaultRule& rule) {
  loop_->Do([&](ProxyState& state) { state.plan.rules.push_back(rule); });
}

ProxyCounters FaultProxy::Counters() const {
  ProxyCounters counters;
  loop_->Do([&](ProxyState& state) { counters = state.plan.counters; });
  return counters;
}

int FaultProxy::Count(Direction direction, char type, const std::string& containing) const {
  int count = 0;
  loop_->Do(
      [&](ProxyState& state) { count = state.plan.messages[direction].Count(type, containing); });
  return count;
}

std::vector<std::string> FaultProxy::Payloads(Direction direction, char type) const {
  std::vector<std::string> payloads;
  loop_->Do([&](ProxyState& state) { payloads = state.plan.messages[direction].Payloads(type); });
  return payloads;
}

void FaultProxy::ResetCounters() {
  loop_->Do([](ProxyState& state) {
    state.plan.counters = {};
    state.plan.messages = {};
  });
}

int FaultProxy::OpenConnections() const {
  int open = 0;
  loop_->Do([&](ProxyState& state) {
    for (const ProxyLink& link : state.links) open += link.closed() ? 0 : 1;
  });
  return open;
}

}  // namespace pgkeel::test
