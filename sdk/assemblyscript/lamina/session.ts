// One invocation's frames, and the three imports that carry them.
import { Frame, FrameWriter, decode } from "./accp";
import { Kind, Value, fail, object } from "./value";

@external("lamina:v1", "read")
declare function hostRead(to: usize, capacity: i32): i32;

@external("lamina:v1", "call")
declare function hostCall(frame: usize, length: i32): i32;

@external("lamina:v1", "reply")
declare function hostReply(frame: usize, length: i32): void;

let sent: u64 = 0;
let received: u64 = 0;

export function begin(): void {
  sent = received = 0;
}

export function receive(length: i32): Frame {
  const input: ArrayBuffer = new ArrayBuffer(length);
  hostRead(changetype<usize>(input), length);
  const frame: Frame = decode(input, received + 1);
  if (!frame.params.failed) received++;
  return frame;
}

/** Makes a request of the host, and returns the params of its answer or an error. */
export function ask(kind: string, params: Value, want: string): Value {
  const writer: FrameWriter = new FrameWriter();
  writer.frame(kind, params, sent + 1, "");
  if (writer.fault !== null) return writer.fault!;
  sent++;
  const answer: Frame = receive(hostCall(writer.out.start, writer.out.length));
  if (answer.kind == "fail:error") answer.params.kind = Kind.Error;
  return answer.params.failed || answer.kind == want ? answer.params : fail("E1002", `the host answered ${kind} with ${answer.kind}`);
}

const ERROR_FIELDS: string[] = ["code", "msg", "retry", "rule", "hint", "adcs"];

/** Sends the final frame, which is fail:error if params is an error, holds one or cannot be written. */
export function reply(kind: string, params: Value, cid: string): void {
  const writer: FrameWriter = new FrameWriter();
  writer.frame(kind, params, sent + 1, cid);
  const fault: Value | null = writer.fault;
  if (fault === null) {
    hostReply(writer.out.start, writer.out.length);
    return;
  }
  const fields: Value = object().set<string>("schema", "ER");
  for (let i: i32 = 0; i < ERROR_FIELDS.length; i++) fields.set<Value>(ERROR_FIELDS[i], fault.field(ERROR_FIELDS[i]));
  reply("fail:error", fields, cid);
}
