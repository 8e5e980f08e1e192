// The event loop, on real sockets and the real clock.
#include "server/runtime/loop.h"

#include <gtest/gtest.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <ctime>
#include <functional>
#include <memory>
#include <thread>
#include <vector>

#include "server/config/config.h"
#include "server/runtime/write_runs.h"

namespace pgkeel {
namespace {

using Event = SocketWatch::Event;

class LoopTest : public testing::Test {
 protected:
  LoopTest() { EXPECT_EQ(socketpair(AF_UNIX, SOCK_STREAM, 0, ends_.data()), 0); }
  void TearDown() override {
    for (const int end : ends_) close(end);
  }

  // Of the first end. Each event is added to `events_`, and then `then` is called.
  std::unique_ptr<SocketWatch> Watch(std::function<void()> then = [] {}) {
    return SocketWatch::Create(loop_, ends_[0], [this, then](Event event) {
      events_.push_back(event);
      wakeup_.Notify();
      then();
    });
  }
  void SendByte() { EXPECT_EQ(write(ends_[1], "x", 1), 1); }

  bool RunUntil(const std::function<bool()>& done, Duration limit = 30s) {
    loop_.Run(Await(done, Clock::now() + limit));
    return done();
  }
  bool RunUntilEvents(std::size_t count) {
    return RunUntil([&] { return events_.size() == count; });
  }
  // For a fifth of a second.
  void ExpectToSleep() {
    const std::size_t events = events_.size();
    const std::clock_t before = std::clock();
    RunUntil([] { return false; }, 200ms);
    EXPECT_LT(std::clock() - before, CLOCKS_PER_SEC / 20);
    EXPECT_EQ(events_.size(), events);
  }

  Task<> Await(const std::function<bool()>& done, TimePoint limit) {
    while (!done() && Clock::now() < limit) co_await wakeup_.WaitUntil(limit);
  }
  Task<> Spin(bool by_yielding) {
    Wakeup own(loop_);
    for (int turn = 0; events_.empty() && turn < 1000; ++turn) {
      if (by_yielding) {
        co_await loop_.Yield();
      } else {
        co_await own.WaitUntil(Clock::now());
      }
    }
  }
  Task<> Nap(TimePoint until, std::vector<TimePoint>& woken) {
    Wakeup own(loop_);
    co_await own.WaitUntil(until);
    EXPECT_GE(Clock::now(), until);
    woken.push_back(until);
  }

  Loop loop_;
  Wakeup wakeup_{loop_};
  std::array<int, 2> ends_{};
  std::vector<Event> events_;
};

TEST_F(LoopTest, UnreadBytesAreReportedOnceForEachAwait) {
  const auto watch = Watch();
  SendByte();
  for (std::size_t round = 1; round <= 3; ++round) {
    watch->Await(Event::kReadable);
    watch->Await(Event::kReadable);
    EXPECT_TRUE(RunUntilEvents(round));
    if (round == 2) ExpectToSleep();
  }
}

TEST_F(LoopTest, AWaitToReadOutlastsOneToWrite) {
  const auto watch = Watch();
  watch->Await(Event::kReadable);
  watch->Await(Event::kWritable);
  ASSERT_TRUE(RunUntilEvents(1));
  ExpectToSleep();

  SendByte();

  EXPECT_TRUE(RunUntilEvents(2));
  EXPECT_EQ(events_, (std::vector{Event::kWritable, Event::kReadable}));
}

TEST_F(LoopTest, AClosedSocketIsReportedWheneverItIsAwaitedAndOtherwiseCostsNothing) {
  const auto watch = Watch();
  watch->Await(Event::kReadable);
  shutdown(ends_[1], SHUT_RDWR);
  ASSERT_TRUE(RunUntilEvents(1));
  ExpectToSleep();

  watch->Await(Event::kWritable);

  EXPECT_TRUE(RunUntilEvents(2));
}

TEST_F(LoopTest, AWatchThatEndsDuringATurnReportsNothingMore) {
  std::array<std::unique_ptr<SocketWatch>, 2> watches;
  for (auto& watch : watches) {
    watch = Watch([&] { watches = {}; });
    watch->Await(Event::kReadable);
    watch->Await(Event::kWritable);
    watch->Await(Event::kEndOfTurn);
  }
  SendByte();

  EXPECT_TRUE(RunUntilEvents(1));
  ExpectToSleep();
}

TEST_F(LoopTest, WhatCannotBeWatchedIsReportedAtOnce) {
  const std::unique_ptr<FILE, int (*)(FILE*)> file(std::tmpfile(), std::fclose);
  bool reported = false;
  const auto watch = SocketWatch::Create(loop_, fileno(file.get()), [&](Event) {
    reported = true;
    wakeup_.Notify();
  });

  watch->Await(Event::kReadable);

  EXPECT_TRUE(RunUntil([&] { return reported; }));
}

TEST_F(LoopTest, ABusyTaskKeepsNoSocketWaiting) {
  const auto watch = Watch();
  SendByte();
  for (const bool by_yielding : {true, false}) {
    events_.clear();
    watch->Await(Event::kReadable);
    loop_.Run(Spin(by_yielding));
    EXPECT_EQ(events_.size(), 1U);
  }
}

TEST(WriteRunsTest, ATurnsLaterWritesAreHeldBackAndAllLeaveAtItsEnd) {
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {.s_addr = htonl(INADDR_LOOPBACK)}};
  auto* const any = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof(address);
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  const int sender = socket(AF_INET, SOCK_STREAM, 0);
  ASSERT_EQ(bind(listener, any, size) + listen(listener, 1), 0);
  ASSERT_EQ(getsockname(listener, any, &size), 0);
  ASSERT_EQ(connect(sender, any, size), 0);
  const auto unsent = [&] {
    int bytes = -1;
    ioctl(sender, SIOCOUTQNSD, &bytes);
    return bytes;
  };
  EXPECT_EQ(WriteRuns::FlagsFor(sender) | WriteRuns::FlagsFor(sender), 0);

  WriteRuns writes;
  const std::vector<std::vector<int>> turns = {{0}, {0, MSG_MORE, MSG_MORE}, {MSG_MORE}, {0}};
  for (const std::vector<int>& turn : turns) {
    for (const int flags : turn) {
      EXPECT_EQ(WriteRuns::FlagsFor(sender), flags);
      EXPECT_EQ(send(sender, "x", 1, flags), 1);
    }
    writes.EndTurn();
    EXPECT_EQ(unsent(), 0);
  }
  close(sender);
  close(listener);
}

TEST_F(LoopTest, WhatCameBeforeAnAlarmIsSeenFirstHoweverLateTheLoopIs) {
  std::vector<TimePoint> woken;
  std::vector<std::size_t> woken_before;
  const auto note = [&] { woken_before.push_back(woken.size()); };
  const auto reading = Watch(note);
  const auto stalling = Watch([&] {
    SendByte();
    loop_.Post(note);
    std::this_thread::sleep_for(600ms);
  });
  reading->Await(Event::kReadable);
  stalling->Await(Event::kWritable);

  loop_.Run(Nap(Clock::now() + 500ms, woken));

  EXPECT_EQ(woken_before, (std::vector<std::size_t>{0, 0}));
}

TEST_F(LoopTest, WaitsEndInOrderAndNotBeforeTheirTime) {
  const TimePoint now = Clock::now();
  std::vector<TimePoint> woken;
  loop_.Spawn(Nap(now + 60ms, woken));
  loop_.Spawn(Nap(now + 1ms, woken));
  loop_.Run(Nap(now + 30ms, woken));
  EXPECT_EQ(woken, (std::vector{now + 1ms, now + 30ms, now + 60ms}));
}

TEST_F(LoopTest, NoPostOfAnotherThreadIsSleptThrough) {
  constexpr int kPosts = 5000;
  int runs = 0;
  const std::jthread other([&] {
    for (int i = 0; i < kPosts; ++i) {
      loop_.Post([&, i] {
        EXPECT_EQ(runs++, i);
        wakeup_.Notify();
      });
      if (i % 50 == 0) std::this_thread::sleep_for(100us);
    }
  });
  const TimePoint start = Clock::now();

  EXPECT_TRUE(RunUntil([&] { return runs == kPosts; }));
  EXPECT_LT(Clock::now() - start, 25s);
}

TEST_F(LoopTest, ASignalThatAnotherThreadTakesWakesTheLoop) {
  int hangups = 0;
  loop_.OnHangUp([&] {
    ++hangups;
    wakeup_.Notify();
  });
  const std::jthread other([] {
    std::this_thread::sleep_for(20ms);
    EXPECT_EQ(std::raise(SIGHUP), 0);
  });
  const TimePoint start = Clock::now();

  EXPECT_TRUE(RunUntil([&] { return hangups == 1; }));
  EXPECT_LT(Clock::now() - start, 25s);
  (void)std::signal(SIGHUP, SIG_DFL);
}

}  // namespace
}  // namespace pgkeel
