import type { Finding } from '../../checks/findings.ts';
import type { Request } from './log.ts';
import { summarize } from './summary.ts';
import { burstsOfTransfers, isDownload, isPull, isUpload, isWrite, wentWrong } from './transfers.ts';

export function checkPushes(requests: Request[]): Finding {
  const writes = burstsOfTransfers(requests)
    .filter((burst) => !isPull(burst))
    .flat()
    .filter((request) => isWrite(request) && !isDownload(request));
  const finished = writes.filter((write) => isUpload(write) && !wentWrong(write));
  return summarize('pushes', { finished, failed: writes.filter(wentWrong) });
}
