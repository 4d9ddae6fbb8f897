export const LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const;
