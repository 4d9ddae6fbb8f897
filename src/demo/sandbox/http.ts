import type { IncomingMessage, ServerResponse } from 'node:http';
import { text } from 'node:stream/consumers';
import { messageOf } from '../../shared/failure.ts';
import { parseObject } from '../../shared/net/envelope.ts';

export interface Call {
  request: IncomingMessage;
  response: ServerResponse;
  query: URLSearchParams;
  /** The first group of the route's pattern. */
  name: string;
}

export interface Route {
  /** Matched against `METHOD /path`. */
  pattern: RegExp;
  /** `open`: no credential. `any`: any valid credential. `root`: the root token. Otherwise an Anka permission. */
  needs: string;
  /** What it returns becomes the `body` of an OK envelope, unless it has answered by itself. */
  handle(call: Call): unknown;
}

export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export function sendJson(response: ServerResponse, status: number, value: object): void {
  const body = `${JSON.stringify(value)}\n`;
  response
    .writeHead(status, { 'Content-Type': 'application/json', 'Content-Length': Buffer.byteLength(body) })
    .end(body);
}

/** Once a reply has begun, it can only be cut. */
export function sendError(response: ServerResponse, error: unknown): void {
  const status = error instanceof Refusal ? error.status : 500;
  if (response.headersSent) response.destroy();
  else sendJson(response, status, { status: 'FAIL', message: messageOf(error) });
}

export async function readJson(request: IncomingMessage): Promise<Record<string, unknown>> {
  const value = parseObject(await text(request));
  if (!value) throw new Refusal(400, 'the body is not a JSON object');
  return value;
}
