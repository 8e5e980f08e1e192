#include "server/writes/spool/dead_letters.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>
#include <utility>

#include "server/policy/proto_time.h"
#include "server/postgres/row_decoder.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::uint32_t kMaxPage = 1000;
constexpr std::size_t kMaxNameBytes = 1024;

struct Chosen {
  std::vector<std::int64_t> ids;  // oldest first
  std::uint64_t expired = 0;      // left out for that reason
};

// Calls `visit` with each chosen dead letter, oldest first, or with none if the choice is wrong.
template <typename Request, typename Visit>
std::optional<Failure> ForEachChosen(Store& store, const Request& request, const Visit& visit) {
  if (request.all() != request.ids().empty()) {
    return InvalidRequest("The request must have either ids or all.", "Set exactly one of them.");
  }
  const std::set<std::uint64_t> ids(request.ids().begin(), request.ids().end());
  for (const std::uint64_t id : ids) {
    const std::optional<SpoolEntry> entry = store.Get(static_cast<std::int64_t>(id));
    if (entry && entry->failure) continue;
    return InvalidRequest(fmt::format("This replica has no dead letter {}.", id),
                          "List the dead letters again, on the same replica.");
  }
  for (const std::uint64_t id : ids) {
    if (auto entry = store.Get(static_cast<std::int64_t>(id))) visit(*std::move(entry));
  }
  for (std::int64_t after = 0; request.all();) {
    std::vector<SpoolEntry> page = store.Page(Store::Which::kDeadLetters, after, 1, 1);
    if (page.empty()) break;
    after = page.front().id;
    visit(std::move(page.front()));
  }
  return std::nullopt;
}

v1::DeadLetter Describe(const SpoolEntry& entry, std::size_t max_request_bytes) {
  v1::DeadLetter letter;
  letter.set_id(entry.id);
  letter.set_caller(ClipUtf8(entry.caller, kMaxNameBytes));
  letter.set_login(ClipUtf8(entry.login, kMaxNameBytes));
  letter.set_idempotency_key(ClipUtf8(entry.key, kMaxNameBytes));
  SetTimestamp(entry.buffered_at, *letter.mutable_buffered_at());
  if (auto failure = FailureOf(entry)) *letter.mutable_failure() = *std::move(failure);
  if (!entry.intact || entry.request.size() > max_request_bytes ||
      !letter.mutable_request()->ParseFromString(entry.request)) {
    letter.clear_request();
  }
  return letter;
}

}  // namespace

std::string BriefFailure(const Failure& failure) {
  Failure brief;
  brief.set_code(failure.code());
  brief.set_outcome(failure.outcome());
  if (failure.has_postgres()) brief.mutable_postgres()->set_sqlstate(failure.postgres().sqlstate());
  return brief.SerializeAsString();
}

std::optional<Failure> FailureOf(const SpoolEntry& letter) {
  Failure failure;
  if (!letter.failure || !failure.ParseFromString(*letter.failure)) return std::nullopt;
  if (failure.message().empty()) {
    failure.set_message("The spool's volume had no room for the details of this failure.");
    failure.set_suggestion("Retry the dead letter to see them.");
    failure.mutable_duration();
  }
  return failure;
}

Task<Fallible<std::uint64_t>> DeadLetters::Change(Call& call, TimePoint deadline,
                                                  std::vector<std::int64_t> ids,
                                                  std::function<void(Store&, SpoolEntry)> change) {
  std::function<bool(Store&, std::int64_t)> work = [change = std::move(change)](Store& store,
                                                                                std::int64_t id) {
    std::optional<SpoolEntry> entry = store.Get(id);
    if (!entry || !entry->failure) return false;
    change(store, *std::move(entry));
    return true;
  };
  const auto count = co_await disk_.RunForEach(call, deadline, std::move(ids), std::move(work));
  if (!count.ok()) co_return DiskFailure(count.status());
  co_return *count;
}

template <typename Response>
Task<Fallible<Response>> DeadLetters::Run(Call& call, TimePoint deadline,
                                          std::function<Fallible<Response>(Store&)> work) {
  auto result = co_await disk_.Run(call, deadline, std::move(work));
  if (!result.ok()) co_return DiskFailure(result.status());
  co_return *std::move(result);
}

Task<Fallible<v1::ListDeadLettersResponse>> DeadLetters::List(
    Call& call, TimePoint deadline, const v1::ListDeadLettersRequest& request) {
  const std::size_t room = config_.limits.max_response_bytes / 2;
  return Run<v1::ListDeadLettersResponse>(call, deadline, [request, room](Store& store) {
    const std::uint32_t limit =
        request.limit() == 0 ? kMaxPage : std::min(request.limit(), kMaxPage);
    auto after = static_cast<std::int64_t>(std::min<std::uint64_t>(request.after_id(), INT64_MAX));
    v1::ListDeadLettersResponse response;
    for (std::size_t bytes = 0;;) {
      const std::vector<SpoolEntry> next = store.Page(Store::Which::kDeadLetters, after, 1, 1);
      if (next.empty()) break;
      v1::DeadLetter letter = Describe(next.front(), room);
      bytes += FieldSize(letter.ByteSizeLong());
      response.set_more(std::cmp_equal(response.dead_letters_size(), limit) ||
                        (bytes > room && !response.dead_letters().empty()));
      if (response.more()) break;
      after = next.front().id;
      *response.add_dead_letters() = std::move(letter);
    }
    return response;
  });
}

Task<Fallible<v1::RetryDeadLettersResponse>> DeadLetters::Retry(
    Call& call, TimePoint deadline, const v1::RetryDeadLettersRequest& request) {
  const auto has_expired = [retention = config_.writes.key_retention](const SpoolEntry& entry) {
    return WallNow() - entry.buffered_at > retention;
  };
  std::function<Fallible<Chosen>(Store&)> choose = [request,
                                                    has_expired](Store& store) -> Fallible<Chosen> {
    Chosen chosen;
    auto failure = ForEachChosen(store, request, [&](const SpoolEntry& entry) {
      if (!entry.intact) return;  // writing it again would give it a good checksum
      if (has_expired(entry) && !request.even_if_expired()) {
        ++chosen.expired;
      } else {
        chosen.ids.push_back(entry.id);
      }
    });
    if (failure) return *std::move(failure);
    return chosen;
  };
  Fallible<Chosen> chosen = co_await Run(call, deadline, std::move(choose));
  if (!chosen.ok()) co_return std::move(chosen.failure());
  std::function<void(Store&, SpoolEntry)> requeue =
      [has_expired, insists = request.even_if_expired()](Store& store, SpoolEntry entry) {
        if (insists && has_expired(entry)) entry.buffered_at = WallNow();
        store.Erase(std::exchange(entry.id, 0));
        entry.failure.reset();
        store.Insert(entry);
      };
  Fallible<std::uint64_t> count = co_await Change(call, deadline, chosen->ids, std::move(requeue));
  if (!count.ok()) co_return std::move(count.failure());
  log_.Info("dead_letters_retried", "Dead letters were put back in the backlog",
            {{"count", *count}, {"caller", call.origin().caller}});
  v1::RetryDeadLettersResponse response;
  response.set_retried(*count);
  response.set_expired(chosen->expired);
  co_return response;
}

Task<Fallible<v1::DropDeadLettersResponse>> DeadLetters::Drop(
    Call& call, TimePoint deadline, const v1::DropDeadLettersRequest& request) {
  std::function<Fallible<Chosen>(Store&)> choose = [request](Store& store) -> Fallible<Chosen> {
    Chosen chosen;
    auto failure = ForEachChosen(store, request,
                                 [&](const SpoolEntry& entry) { chosen.ids.push_back(entry.id); });
    if (failure) return *std::move(failure);
    return chosen;
  };
  Fallible<Chosen> chosen = co_await Run(call, deadline, std::move(choose));
  if (!chosen.ok()) co_return std::move(chosen.failure());
  std::function<void(Store&, SpoolEntry)> erase = [](Store& store, const SpoolEntry& entry) {
    store.Erase(entry.id);
  };
  Fallible<std::uint64_t> count = co_await Change(call, deadline, chosen->ids, std::move(erase));
  if (!count.ok()) co_return std::move(count.failure());
  log_.Warn("dead_letters_dropped", "Dead letters were deleted",
            {{"count", *count}, {"caller", call.origin().caller}});
  v1::DropDeadLettersResponse response;
  response.set_dropped(*count);
  co_return response;
}

}  // namespace pgkeel
