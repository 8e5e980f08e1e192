// A subscription to notifications, which outlives its stream.
import { aborted } from "./call.js";
import type { Channel } from "./channel.js";
import { PgkeelError } from "./failure.js";
import { DatabaseService } from "./gen/pgkeel/v1/database_service_pb.js";
import { Outcome } from "./gen/pgkeel/v1/failure_pb.js";
import { Gap_Cause } from "./gen/pgkeel/v1/listen_pb.js";
import type { Context } from "./options.js";
import { backoffMs, pause, retrying } from "./retry.js";

export type ListenEvent =
  /** It comes first. From here on, nothing is missed without a gap. */
  | { type: "listening" }
  | { type: "notification"; channel: string; payload: string }
  /** Some may have been missed, and the subscription is working again. */
  | { type: "gap"; cause: Gap_Cause; reason: string };

export async function* listen(
  channel: Channel,
  channels: string[],
  context: Context,
): AsyncGenerator<ListenEvent, void> {
  async function subscribe() {
    const call = await channel.open(DatabaseService.method.listen, context);
    call.ifLost = Outcome.NOT_EXECUTED;
    await call.send({ channels });
    call.end();
    await call.expect();
    return call;
  }

  /** Tries at least once whatever ended the stream, since a withdrawn token may have a successor. */
  async function resubscribe() {
    for (let attempt = 0; ; attempt++) {
      await pause(backoffMs(attempt), context.signal);
      if (channel.isClosed) return undefined;
      try {
        return await subscribe();
      } catch (error) {
        if (!channel.isClosed && !(error instanceof PgkeelError && error.failure.retryable)) throw error;
      }
    }
  }

  let opening: ListenEvent = { type: "listening" };
  let call: Awaited<ReturnType<typeof resubscribe>> = await retrying(context, true, subscribe);
  for (; call; call = await resubscribe()) {
    let why = "pgkeel ended it.";
    try {
      yield opening;
      for await (const { event } of call) {
        if (event.case === "notification") {
          yield { type: "notification", channel: event.value.channel, payload: event.value.payload };
        } else if (event.case === "gap") {
          yield { type: "gap", cause: event.value.cause, reason: event.value.reason };
        }
      }
    } catch (error) {
      if (!(error instanceof PgkeelError)) throw error;
      why = error.failure.message;
    } finally {
      call.cancel();
    }
    if (context.signal?.aborted) throw aborted(context.signal, Outcome.NOT_EXECUTED);
    opening = { type: "gap", cause: Gap_Cause.RESUBSCRIBED, reason: `The subscription was made again: ${why}` };
  }
}
