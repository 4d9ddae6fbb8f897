import { randomUUID } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import { type Route, readJson } from './http.ts';
import { SandboxServer } from './server.ts';

interface Task {
  id: string;
}

/** A simulated controller. The queue's routes are Anka's; the shape of a task is invented. */
export class SandboxController extends SandboxServer {
  pollMs = 10_000;
  readonly waitingTasks: Task[] = [];
  /** Every task that was handed out, and every report, so that a duplicate shows. */
  readonly reserved: Task[] = [];
  readonly reports: Record<string, unknown>[] = [];
  /** The open polls, oldest first. Calling one answers it. */
  readonly polls = new Set<(task?: Task) => void>();

  protected routes(): Route[] {
    const status = { status: 'Running', version: 'sandbox', registry_address: 'http://127.0.0.1:18089' };
    return [
      [/^GET \/api\/v1\/status$/, () => status],
      [/^GET \/api\/v1\/vm$/, () => this.reserved],
      [/^POST \/api\/v1\/vm$/, () => [this.enqueue().id]],
      [/^(?:GET \/api\/v1|POST \/api\/v1\/node)\/group$/, () => []],
      [/^GET \/queue\/v1\/cmd\/task$/, ({ response }) => this.#poll(response)],
      [/^POST \/queue\/v1\/controller\/task$/, async ({ request }) => void this.reports.push(await readJson(request))],
    ];
  }

  enqueue(): Task {
    const task = { id: randomUUID() };
    const [oldestPoll] = this.polls;
    if (oldestPoll) oldestPoll(task);
    else this.waitingTasks.push(task);
    return task;
  }

  /** Reserves a task, whether or not the agent is still there to receive it. */
  #poll(response: ServerResponse): Promise<Task | null> {
    return new Promise((resolve) => {
      const finish = (task?: Task) => {
        clearTimeout(timer);
        this.polls.delete(finish);
        if (task) this.reserved.push(task);
        resolve(task ?? null);
      };
      const timer = setTimeout(finish, this.pollMs);
      response.once('close', () => finish());
      this.polls.add(finish);
      if (this.waitingTasks.length > 0) finish(this.waitingTasks.shift());
    });
  }
}
