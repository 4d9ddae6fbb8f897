export * from '../../scripts/lib/faults.ts';
