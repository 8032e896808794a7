import type { VNode } from 'preact';
import type { ScheduleDetail } from '../replies';
import { useRead } from './api';
import { Card, Code, DateTime, Facts, Heading, Loaded, Time } from './parts';
import { go, link, type Place } from './place';
import { CronWarnings, Holdup, ScheduleActions, ScheduleBadge } from './schedules';
import { count, fullTime, number, period, timing } from './words';

export function Schedule({ place }: { place: Place }): VNode {
  const { key } = place.query;
  const reading = useRead('schedule', { key });
  const { data } = reading;
  return (
    <>
      <Heading title={key ?? 'Schedule'} above={<a href={link('schedules')}>Schedules</a>}>
        {data && <ScheduleActions row={data} onGone={() => go('schedules')} />}
      </Heading>
      {data && <Holdup rows={[data]} isAllPaused={data.isAllPaused} />}
      <Loaded from={reading}>
        {(schedule) => (
          <div class="detail">
            <Card title="Schedule">
              <About schedule={schedule} />
            </Card>
            <div>
              {schedule.error && (
                <Card title="Why it has failed">
                  <Code text={schedule.error} isCut={false} />
                </Card>
              )}
              <Card
                title="Next runs"
                aside={(schedule.status !== 'active' || schedule.isAllPaused) && 'If it is resumed'}
              >
                {schedule.nextRuns.length === 0 && <p class="note">None is left before its end.</p>}
                <ol class="runs">
                  {schedule.nextRuns.map((at) => (
                    <li key={at}>
                      {fullTime(at, schedule.cron && schedule.timezone)} <Time at={at} />
                    </li>
                  ))}
                </ol>
              </Card>
              <Card title="Payload">
                <Code {...schedule.payload} />
              </Card>
              {schedule.source && (
                <Card title="Source">
                  <Code {...schedule.source} />
                </Card>
              )}
            </div>
          </div>
        )}
      </Loaded>
    </>
  );
}

function About({ schedule }: { schedule: ScheduleDetail }): VNode {
  const { cron, lastRunAt, startAt, endAt, limit, jitterMs, topic, deliverTo } = schedule;
  return (
    <Facts
      of={{
        Status: <ScheduleBadge row={schedule} />,
        When: timing(schedule),
        Cron: cron && (
          <>
            <span class="mono">{cron}</span>
            <CronWarnings row={schedule} />
          </>
        ),
        Topic: (
          <a href={deliverTo === 'queues' ? link('jobs', { search: topic }) : link('tail', { glob: topic })}>{topic}</a>
        ),
        'Goes to': deliverTo,
        Runs: number(schedule.runCount),
        'Last run': lastRunAt === undefined ? 'Never' : <DateTime at={lastRunAt} />,
        Starts: startAt && fullTime(startAt),
        Ends: endAt && fullTime(endAt),
        Limit: limit && count(limit, 'run'),
        Jitter: jitterMs ? `Up to ${period(jitterMs).replace(/^\D/, '1 $&')}` : undefined,
        Misfire: schedule.misfire,
        Overlap: schedule.overlap,
        Group: schedule.group,
        Priority: schedule.priority,
      }}
    />
  );
}
